"""The linear maps from a latent block's values to the nodes of an observation."""
