"""Results of fits with latent variables, or with gaps that are not at random."""
