"""The results of the fitters."""

from dataclasses import dataclass
from typing import NamedTuple

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._likelihood.likelihood import Estimate


class LeastSquares(NamedTuple):
    """One step of weighted least squares, and its minimum, which is the Wald statistic."""

    fitted: Distribution
    # The table at which the model was linearised.
    point: Distribution
    statistic: float
    df: int
    converged: bool = True
    # The constraints that cells of unknown size can meet at no cost.
    absorbed: int = 0
    # The saturated ML fit, if the step began there.
    saturated: Estimate | None = None
    # If it did not: its own estimate under no constraint, and the information on the listed cells.
    pooled: Distribution | None = None
    information: Information | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """An estimate.

    `losses` holds what each converged start minimised, best first. `step` is there if the
    estimate is one linear step. A fit `diverges` if the likelihood is highest where some
    parameters are infinite: it has not converged, but its table and statistics are the limits.
    `saturated` is the saturated fit if that is known, or a stand-in where the data define none.
    """

    hypothesis: Hypothesis
    fitted: Distribution
    solver: str
    converged: bool = True
    n_iter: int = 1
    losses: tuple[float, ...] = ()
    step: LeastSquares | None = None
    diverges: bool = False
    saturated: Estimate | None = None

    @property
    def point(self) -> Distribution:
        """The table at which derivatives are taken."""
        return self.fitted if self.step is None else self.step.point

    @property
    def is_by_pattern(self) -> bool:
        """Whether least squares took each pattern of gaps as a sample of its own."""
        return self.step is not None and self.step.pooled is not None
