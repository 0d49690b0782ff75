"""What users read: labelled estimates, tests, warnings and the summary."""
