"""Checks of whether large-sample theory can be trusted for a fit."""
