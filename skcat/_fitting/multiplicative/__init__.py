"""Maximum likelihood for hypotheses with log-multiplicative terms."""
