"""Margins of many items, held as a few moments in place of their cells."""
