"""Generalized estimating equations and their working associations. No labels."""
