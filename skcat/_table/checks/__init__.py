"""Input checks: warnings of data that can be read, but are probably not what was meant."""
