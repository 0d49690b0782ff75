"""A primal-dual interior-point method for many positive unknowns under a few constraints."""
