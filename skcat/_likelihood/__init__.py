"""What the data say, with one file for each kind of data."""
