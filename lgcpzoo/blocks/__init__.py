"""What models are made of: latent fields, terms, formulas, priors and likelihoods."""
