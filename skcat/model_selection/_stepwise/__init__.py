"""Stepwise choice of a loglinear model.

A `walk` moves among `hierarchies`, or among those with chordal `graphs`. At each model it takes
`forecasts` of what every step would gain, and has the best few judged: by `refits`, or where a
decomposable model allows it, in `closed_form`. The `rules` say which step is the best.
"""

from skcat.model_selection._stepwise.estimator import StepwiseLoglinear

__all__ = ["StepwiseLoglinear"]
