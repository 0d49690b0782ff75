"""New samples from a fit, refits to them, and exact conditional tests."""
