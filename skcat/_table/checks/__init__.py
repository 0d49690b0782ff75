"""Data that can be tabulated, but are probably not what was meant: a file for each kind."""
