"""What comes out of a fitter."""

from dataclasses import dataclass

from skcat._cells.distribution import Distribution
from skcat._hypothesis.hypothesis import Hypothesis


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate.

    `losses` holds what each converged start minimised, best first. If the estimate is one
    linear step, `point` is the table from which that step was taken. Least squares by pattern
    also gives `pooled`, its estimate under no constraint.
    """

    hypothesis: Hypothesis
    fitted: Distribution
    solver: str
    converged: bool = True
    n_iter: int = 1
    losses: tuple[float, ...] = ()
    point: Distribution | None = None
    pooled: Distribution | None = None
