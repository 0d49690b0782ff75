"""Log-multiplicative terms, the predictor that holds them, and its tangent at an estimate."""
