"""One short file for each public model."""
