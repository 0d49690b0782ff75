"""Inference under inequalities."""
