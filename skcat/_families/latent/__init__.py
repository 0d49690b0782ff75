"""The families with latent variables, and the mechanism of gaps that are not at random."""
