"""Latent variables, and gaps that are not at random: models, fitting, inference and results."""
