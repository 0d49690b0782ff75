"""Ranks, scores and parameters of fits with latent variables, or with gaps not at random."""
