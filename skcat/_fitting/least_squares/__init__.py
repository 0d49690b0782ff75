"""Weighted least squares: an unconstrained first stage, and one step from it to the model."""
