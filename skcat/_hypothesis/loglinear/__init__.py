"""The joint part of a hypothesis: a loglinear model of the whole table."""
