"""The solvers that take a hypothesis to an estimate, and the choice between them."""
