"""Parts, default priors and default domains that several families use."""
