"""Checks of whether large-sample theory can be trusted for a model of margins.

Such a model leaves the rest of the table free, so it has about as many nuisance parameters as
cells. That does harm in three ways, when the strata are small, when many cells are empty, and when
a sparse table has gaps. Each threshold was set by simulation.
"""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._hypothesis.block import Block
from skcat._hypothesis.compiled.split_design import split_design
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.ranks import linearise
from skcat._inference.asymptotics.projections import under_constraints
from skcat._inference.fit import Fit
from skcat._inference.parameters.stacked import BlockParameters
from skcat._typing import Array

# A stratum's size ratio is its number of individuals for each free marginal probability. Below
# this ratio it is sparse, and standard errors are too small however few the strata are.
_SPARSE_RATIO = 3.0
# The share of all individuals that may be in sparse strata.
_SPARSE_SHARE = 1 / 3
# The bias that a stratum gives an ML estimate falls as this power of its size ratio.
_BIAS_POWER = 1.5
# Below this ratio a stratum has hardly any information, and the bias grows no further.
_LEAST_RATIO = 0.5
# The other methods weight by the observed table. Their bias, in standard errors, is in proportion
# to the constraints over the root of the sample size, of which these are the most that is safe.
_MOST_CONSTRAINTS = {"wls": 1.5, "two_stage": 1.5, "gee": 1.0, "mdi": 1.0}
# With fewer individuals for each constraint, a sparse table understates the variance of margins.
_PER_CONSTRAINT = 20
# A standard error that is too small by this factor turns 95% coverage into 90%.
_ERROR_RATIO = 1.2
# The variance of a parameter that the model fixes is rounding error, far below this.
_NO_VARIANCE = 1e-12
# In simulation G² fell by about 1.3 times the unmatched individuals for each variable over the
# root of the sample size. At this ratio it has lost a tenth, and a 5% test rejects about 3%.
_HARMFUL_RATIO = 0.07


class SmallStrata(NamedTuple):
    """The median stratum has `typical` individuals, where about `wanted` would be safe."""

    typical: float
    wanted: int


def find_small_strata(hypothesis: Hypothesis, method: str) -> SmallStrata | None:
    """Whether the strata are too small; None if they are large enough or their size is immaterial.

    Nuisance parameters grow with the number of strata (Neyman and Scott 1948). The thresholds are
    where the bias reaches about half a standard error, or 95% intervals cover less than 90%.
    """
    strata = hypothesis.strata
    sizes = hypothesis.totals[hypothesis.totals > 0]
    blocks = [block for block in hypothesis.blocks if _is_within_strata(block, hypothesis)]
    if len(sizes) < 2 or not blocks:
        return None
    n_modelled, n_marginal, n_free = _dimensions(hypothesis, blocks)
    if n_free - n_modelled < 1:
        return None
    n_constraints = sum(block.design.shape[0] - block.design.shape[1] for block in blocks)
    least_total = (n_constraints / _MOST_CONSTRAINTS.get(method, np.inf)) ** 2
    if sizes.sum() >= least_total and not _are_sparse(sizes, sizes / n_marginal):
        return None
    if n_constraints <= 0 or not any(_shares_parameters(block, len(strata)) for block in blocks):
        return None
    safe_ratio = max(_SPARSE_RATIO, len(sizes) ** (0.5 / _BIAS_POWER))
    wanted = max(n_marginal * safe_ratio, least_total / len(sizes))
    return SmallStrata(float(np.median(sizes)), int(np.ceil(wanted)))


def _are_sparse(sizes: Array, ratios: Array) -> bool:
    bias = np.sqrt(sizes / sizes.sum()) @ np.maximum(ratios, _LEAST_RATIO) ** -_BIAS_POWER
    return bool(bias > 1 or sizes[ratios < _SPARSE_RATIO].sum() > _SPARSE_SHARE * sizes.sum())


def _is_within_strata(block: Block, hypothesis: Hypothesis) -> bool:
    strata = set(hypothesis.strata.axes)
    return not block.pooled or all(strata <= set(axes) for axes in block.margins)


def _dimensions(hypothesis: Hypothesis, blocks: list[Block]) -> tuple[float, float, float]:
    """In one stratum: the values modelled, the marginal probabilities, and all that are free."""
    shape = hypothesis.shape
    strata = hypothesis.strata
    margins = {
        tuple(sorted(set(axes) - set(strata.axes))) for block in blocks for axes in block.margins
    }
    responses = sorted({axis for axes in margins for axis in axes})
    n_free: float = min(count_cells(shape, responses) - 1, np.iinfo(np.int64).max)
    if hypothesis.joint is not None:
        n_free = min(n_free, hypothesis.joint.n_params / len(strata) - 1)
    n_values = sum(block.n_values for block in blocks) / len(strata)
    n_modelled = min(n_values, sum(count_cells(shape, axes) - 1 for axes in margins))
    return n_modelled, max(n_modelled, sum(shape[axis] - 1 for axis in responses), 1), n_free


def _shares_parameters(block: Block, n_strata: int) -> bool:
    """Whether strata share a parameter, on which their small biases add up."""
    if block.pooled or block.contrasts is not None:
        return block.design.shape[1] > 0
    return split_design(block.design, n_strata).shared.shape[2] > 0


def has_few_individuals(fit: Fit) -> bool:
    """Whether the sample is small for the number of constraints that are fitted to it."""
    return fit.data.total < _PER_CONSTRAINT * (fit.df_nominal + 1)


def fragile_parameters(fit: Fit) -> Array:
    """The places of the parameters whose standard errors empty cells make too small.

    The covariance holds fixed the cells that are fitted at zero. In a small sample the few other
    cells may then meet the constraints at hardly more than one value of a parameter. Its standard
    error is tiny, although the likelihood falls only slowly as it moves and the empty cells fill.

    The check spreads one more individual over all the cells, which it lists, and asks whether the
    standard error grows by a fifth.
    """
    hypothesis = fit.hypothesis
    point = fit.point
    if not (hypothesis.is_marginal and fit.has_zeros and has_few_individuals(fit)):
        return np.zeros(0, dtype=int)
    space = Margins.whole(hypothesis.strata)
    shares = hypothesis.totals / hypothesis.totals.sum()
    one_more = Distribution.uniform(hypothesis.strata, shares, hypothesis.zeros)
    filled = Distribution.on(space, point.margins(space) + one_more.margins(space))
    parameters = BlockParameters(fit)
    before, after = (
        parameters.variances_under(under_constraints(linearise(hypothesis, point, table), table))
        for table in (point, filled)
    )
    floor = _NO_VARIANCE * (1 + parameters.values**2)
    return np.flatnonzero((after > _ERROR_RATIO**2 * before + floor) & ~parameters.unknown)


def harmful_unmatched(fit: Fit) -> float:
    """The number of individuals whose gaps the fit can fill at will; 0 if too few to matter.

    If nobody who gave an answer agrees with a row on the other answers, the likelihood does not
    depend on what that row's gap hides. The fit then fills the gap with whatever suits the
    hypothesis, and its statistics of fit are too small.
    """
    likelihood = fit.likelihood
    hypothesis = fit.hypothesis
    if not (hypothesis.is_marginal and likelihood.has_sparse_gaps):
        return 0.0
    if not (fit.is_ordered or fit.df_nominal):
        return 0.0
    data = likelihood.observations
    strata = hypothesis.strata
    modelled = {axis for block in hypothesis.blocks for axes in block.margins for axis in axes}
    axes = sorted(modelled - set(strata.axes))
    is_observed = data.partial.codes[:, axes] >= 0
    is_unmatched = np.zeros(is_observed.shape, dtype=bool)
    for column, has_answer in enumerate(is_observed.T):
        cells_with_answer = data.complete + data.incidence.T @ has_answer
        is_unmatched[:, column] = data.incidence @ cells_with_answer == 0
    per_variable = data.partial.values * is_unmatched.mean(axis=1)
    by_stratum = np.bincount(strata.locate(data.partial.codes), per_variable, len(strata))
    ratio = by_stratum @ np.sqrt(hypothesis.totals) / hypothesis.totals.sum()
    if per_variable.sum() < 1 or ratio < _HARMFUL_RATIO:
        return 0.0
    return float(data.partial.values @ is_unmatched.any(axis=1))
