"""What is reported of log-multiplicative terms: their names, their estimates, and warnings."""
