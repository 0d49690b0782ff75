"""A file for each feature, with its rows in a list named ROWS."""
