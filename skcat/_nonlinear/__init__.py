"""Models whose predictor is not linear in its parameters, such as log-multiplicative ones."""
