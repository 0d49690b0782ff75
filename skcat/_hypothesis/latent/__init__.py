"""Hypotheses with variables that are no columns of the data: latent ones, and marks of gaps."""
