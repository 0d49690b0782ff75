"""A fitter for each road from a hypothesis to an estimate, and the choice between them."""
