"""Covariances, degrees of freedom, tests and resampling, as numbers with no labels."""
