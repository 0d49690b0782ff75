"""Stepwise choice of a loglinear model.

The `greedy` search moves among the models of `hierarchies`. At each model, `screening` approximates
the gain of every step, and `evaluation` finds the exact gain of the best few. The `rules` then say
which step to take.
"""

from skcat.model_selection._stepwise.estimator import StepwiseLoglinear

__all__ = ["StepwiseLoglinear"]
