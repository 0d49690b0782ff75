"""Wald tests of linear hypotheses about the parameters."""
