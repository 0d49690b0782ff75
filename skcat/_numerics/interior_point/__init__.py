"""A primal-dual interior-point method for counts under smooth constraints.

It follows Nocedal and Wright (2006, chapter 19), with the likelihood's own logarithms as the
barrier of the occupied cells.
"""
