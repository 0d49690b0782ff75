"""Kept for one import, which the released manual's example of a new family makes."""
