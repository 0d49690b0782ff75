"""How many of a model's parameters the data can identify: a rank at a generic point."""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import Counts
from skcat._latent.e_steps import pass_over
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.parametrization import NetworkLocal, NetworkSurface
from skcat._typing import Array

# The spread of a generic point's log chances: wide, to set the classes well apart, or near the
# fit, from where the constraints can be met again.
_WIDE, _NEAR = 1.5, 0.3
# The fit is moved this far off the boundary first.
_OFF_BOUNDARY = 0.05
# Constraints are met again to this error, in at most this many steps of this length in logs.
_MET, _MOST_STEPS, _LONGEST_STEP = 1e-13, 60, 1.0
# So many rows for each parameter are all but sure to show every one that can be seen.
_ROWS_PER_PARAMETER, _FEW_ROWS = 20, 3_000
# A direction whose scores are below this share of the largest moves nothing but rounding.
_STILL = 1e-9


class Rank(NamedTuple):
    identified: int
    free: int


def generic_rank(hypothesis: LatentHypothesis, counts: Counts, fitted: Array) -> Rank:
    """The rank of the map from the parameters to the probabilities of the rows that can be seen.

    `fitted` are chances that meet the hypothesis.
    """
    if hypothesis.known_rank is not None:
        return Rank(hypothesis.known_rank, hypothesis.known_rank)
    rng = np.random.default_rng(0)
    local = _generic_point(hypothesis, fitted, rng)
    if not local.n_free:
        return Rank(0, 0)
    codes = hypothesis.widen(_telling_rows(hypothesis, counts, local, rng))
    scores = pass_over(hypothesis.network, codes).means(local.chances, local.statistics)
    values = np.linalg.svd(scores @ local.tangent, compute_uv=False)
    return Rank(int((values > _STILL * np.linalg.norm(local.statistics)).sum()), local.n_free)


def _generic_point(
    hypothesis: LatentHypothesis, fitted: Array, rng: np.random.Generator
) -> NetworkLocal:
    """Positive chances that meet the constraints, and are otherwise arbitrary."""
    network, noise = hypothesis.network, rng.standard_normal(len(fitted))
    is_free = hypothesis.constraints is None
    near = np.exp(_WIDE * noise) if is_free else (fitted + _OFF_BOUNDARY) * np.exp(_NEAR * noise)
    surface = NetworkSurface(hypothesis, network.allowed, near)
    params = surface.params(near)
    for _ in range(_MOST_STEPS):
        chances = surface.chances(params)
        local = NetworkLocal(surface, chances, surface.total * network.expected(chances))
        step = local.restore(surface.violation(chances))
        if (length := np.abs(local.statistics @ step).max()) < _MET:
            break
        params = params + local.root @ step / max(length / _LONGEST_STEP, 1.0)
    return local


def _telling_rows(
    hypothesis: LatentHypothesis, counts: Counts, local: NetworkLocal, rng: np.random.Generator
) -> Array:
    """Rows with the data's patterns of gaps: all that there are, or enough at random."""
    strata, shape = hypothesis.strata, hypothesis.shape
    size = max(_ROWS_PER_PARAMETER * local.n_free, _FEW_ROWS)
    stratum, is_gap = strata.locate(counts.codes), counts.codes < 0
    has_complete = np.bincount(stratum, ~is_gap.any(axis=1), len(strata)) > 0
    if hypothesis.n_saturated_params <= size and (hypothesis.marked or has_complete.all()):
        return hypothesis.observable_rows
    # A complete case shows whatever a row with gaps does.
    is_useful = ~(has_complete[stratum] & is_gap.any(axis=1))
    _, first = np.unique(np.c_[stratum, is_gap][is_useful], axis=0, return_index=True)
    models = counts.codes[is_useful][first]
    models = models[rng.permutation(max(size, len(models)))[: 2 * size] % len(models)]
    codes = rng.integers(shape, size=models.shape)
    if hypothesis.marked:
        marked = list(hypothesis.marked)
        codes[:, marked] = rng.integers(-1, np.take(shape, marked), (len(codes), len(marked)))
    else:
        codes[models < 0] = -1
    codes[:, list(strata.axes)] = models[:, list(strata.axes)]
    return codes
