"""Standard errors that empty cells make too small.

The covariance of a model of margins holds the cells that are fitted at zero fixed. In a small
sample the few other cells may then meet the constraints at hardly more than one value of a
parameter. Its standard error is tiny, although the likelihood falls only slowly as the parameter
moves and the empty cells fill.
"""

import numpy as np

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._hypothesis.ranks import linearise
from skcat._inference.asymptotics.projections import under_constraints
from skcat._inference.fit import Fit
from skcat._inference.parameters.stacked import BlockParameters
from skcat._typing import Array

# With fewer individuals for each constraint, a sparse table understates the variance of margins.
_PER_CONSTRAINT = 20
# A standard error that is short by this factor turns 95% coverage into 90%.
_SHORT = 1.2
# The variance of a parameter that the model fixes is rounding error, far below this.
_NO_VARIANCE = 1e-12


def has_few_individuals(fit: Fit) -> bool:
    """Whether the sample is small for the number of constraints that are fitted to it."""
    return fit.data.total < _PER_CONSTRAINT * (fit.df_nominal + 1)


def fragile_parameters(fit: Fit) -> Array:
    """The places of the parameters whose standard errors would grow by a fifth if one more
    individual were spread over all the cells. This lists the cells."""
    hypothesis, point = fit.hypothesis, fit.point
    is_marginal = hypothesis.joint is None and hypothesis.blocks
    if not (is_marginal and fit.has_zeros and has_few_individuals(fit)):
        return np.zeros(0, dtype=int)
    space, shares = Margins.whole(hypothesis.strata), hypothesis.totals / hypothesis.totals.sum()
    one_more = Distribution.uniform(hypothesis.strata, shares, hypothesis.zeros)
    filled = Distribution.on(space, point.margins(space) + one_more.margins(space))
    parameters = BlockParameters(fit)
    before, after = (
        parameters.variances_under(under_constraints(linearise(hypothesis, point, table), table))
        for table in (point, filled)
    )
    floor = _NO_VARIANCE * (1 + parameters.values**2)
    return np.flatnonzero((after > _SHORT**2 * before + floor) & ~parameters.unknown)
