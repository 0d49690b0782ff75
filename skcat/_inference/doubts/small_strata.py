"""Whether a model of margins has too few people in its strata for its estimates to hold.

Such a model leaves the rest of each stratum's table free, so nuisance parameters grow with the
strata (Neyman and Scott 1948). The thresholds are where, in simulation, the bias reaches about half
a standard error, or 95% intervals cover less than 90%.
"""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import count_cells
from skcat._hypothesis.block import Block
from skcat._hypothesis.compiled.split_design import split_design
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._typing import Array

# A stratum's fill is its people for each free marginal probability. Below this fill, standard
# errors are too small however few the strata are.
_THIN = 3.0
# The share of all people that may be in thin strata.
_THIN_SHARE = 1 / 3
# A stratum's pull on a likelihood estimate falls as this power of its fill ...
_DECAY = 1.5
# ... and grows no further below this fill, where the stratum says next to nothing.
_BARE = 0.5
# The other methods weight by the observed table. Their bias, in standard errors, is in proportion
# to the constraints over the root of the sample size, of which these are the most that is safe.
_MOST_CONSTRAINTS = {"wls": 1.5, "two_stage": 1.5, "gee": 1.0, "mdi": 1.0}


class SmallStrata(NamedTuple):
    """The median stratum has `typical` people, where about `wanted` would be safe."""

    typical: float
    wanted: int


def find_small_strata(hypothesis: Hypothesis, method: str) -> SmallStrata | None:
    """Return None if the strata are large enough, or if their size does not matter."""
    strata, sizes = hypothesis.strata, hypothesis.totals[hypothesis.totals > 0]
    blocks = [block for block in hypothesis.blocks if _is_within_strata(block, hypothesis)]
    if len(sizes) < 2 or not blocks:
        return None
    n_modelled, n_marginal, n_free = _dimensions(hypothesis, blocks)
    if n_free - n_modelled < 1:
        return None
    n_constraints = sum(block.design.shape[0] - block.design.shape[1] for block in blocks)
    fewest_people = (n_constraints / _MOST_CONSTRAINTS.get(method, np.inf)) ** 2
    if sizes.sum() >= fewest_people and not _is_thin(sizes, sizes / n_marginal):
        return None
    if n_constraints <= 0 or not any(_ties_strata(block, len(strata)) for block in blocks):
        return None
    wanted = max(n_marginal * max(_THIN, len(sizes) ** (0.5 / _DECAY)), fewest_people / len(sizes))
    return SmallStrata(float(np.median(sizes)), int(np.ceil(wanted)))


def _is_thin(sizes: Array, fills: Array) -> bool:
    bias = np.sqrt(sizes / sizes.sum()) @ np.maximum(fills, _BARE) ** -_DECAY
    return bool(bias > 1 or sizes[fills < _THIN].sum() > _THIN_SHARE * sizes.sum())


def _is_within_strata(block: Block, hypothesis: Hypothesis) -> bool:
    strata = set(hypothesis.strata.axes)
    return not block.pooled or all(strata <= set(axes) for axes in block.margins)


def _dimensions(hypothesis: Hypothesis, blocks: list[Block]) -> tuple[float, float, float]:
    """In one stratum: the values modelled, the marginal probabilities, and all that are free."""
    shape, strata = hypothesis.shape, hypothesis.strata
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


def _ties_strata(block: Block, n_strata: int) -> bool:
    """Whether strata share a parameter, on which their small biases add up."""
    if block.pooled or block.contrasts is not None:
        return block.design.shape[1] > 0
    return split_design(block.design, n_strata).shared.shape[2] > 0
