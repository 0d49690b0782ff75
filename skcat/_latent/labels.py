"""Numbers for the classes, which the likelihood leaves open: by size, or as in another fit."""

from collections.abc import Iterator
from itertools import islice, permutations, product

import numpy as np
from scipy.optimize import linear_sum_assignment

from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.network import Network
from skcat._latent.parametrization import NetworkSurface
from skcat._typing import Array

# For each latent variable, the old class that takes each new number.
Orders = tuple[tuple[int, ...], ...]

# Every order is tried for a variable with at most this many classes.
_FEW_CLASSES = 6
# At most this many combinations of orders are tried, beside those that treat all variables alike.
_MOST_TRIED = 5_000
# A change in a chance, or in the violation of a constraint, that is only rounding.
_UNCHANGED = 1e-5


def relabelled(hypothesis: LatentHypothesis, chances: Array, like: Array | None = None) -> Array:
    """The same fit with its classes in the usual order, or nearest to those of `like`.

    Only an order under which the fit still meets the hypothesis is taken.
    """
    if not hypothesis.latent_axes:
        return chances
    network = hypothesis.network
    costs = (
        _by_rank(hypothesis, chances) if like is None else _by_distance(hypothesis, chances, like)
    )
    if hypothesis.answer_scores is not None:
        return _reordered(hypothesis, chances, (_best_order(np.sum(costs, axis=0)),) * len(costs))
    if not hypothesis.stated.blocks and all(
        _is_free(network, axis) for axis in hypothesis.latent_axes
    ):
        return _reordered(hypothesis, chances, tuple(map(_best_order, costs)))
    surface = NetworkSurface(hypothesis, network.allowed, chances)
    anywhere = surface.chances(np.random.default_rng(0).uniform(-1, 1, surface.columns.shape[1:]))
    for orders in _candidates(costs):
        moved = _reordered(hypothesis, chances, orders)
        if _meets_blocks(hypothesis, moved) and _is_on(
            surface, _reordered(hypothesis, anywhere, orders)
        ):
            return moved
    return chances


def _is_free(network: Network, axis: int) -> bool:
    """Whether every table that holds a variable is free, and so treats its classes alike."""
    return all(network.factors[n].design is None for n, axes in network.uses if axis in axes)


def _is_on(surface: NetworkSurface, chances: Array) -> bool:
    if not np.array_equal(chances > 0, surface.support):
        return False
    return bool(np.allclose(surface.chances(surface.params(chances)), chances, _UNCHANGED, 0.0))


def _meets_blocks(hypothesis: LatentHypothesis, chances: Array) -> bool:
    if (constraints := hypothesis.constraints) is None:
        return True
    features = constraints.features(hypothesis.table(chances))
    violation = constraints.at_boundary(features).violation(features)
    sizes = np.sqrt(constraints.jacobian(features)[1]) @ features.reshape(len(violation), -1, 1)
    return bool(np.abs(violation).max(initial=0.0) <= _UNCHANGED * sizes.max(initial=0.0))


def _reordered(hypothesis: LatentHypothesis, chances: Array, orders: Orders) -> Array:
    network, moved = hypothesis.network, chances.copy()
    order_of = dict(zip(hypothesis.latent_axes, orders, strict=True))
    for number, factor in enumerate(network.factors):
        axes, cells = factor.uses[0], network.cells(number)
        table = chances[cells].reshape([network.shape[axis] for axis in axes])
        for place, axis in enumerate(axes):
            table = table.take(order_of[axis], axis=place) if axis in order_of else table
        moved[cells] = table.ravel()
    return moved


def _profiles(hypothesis: LatentHypothesis, chances: Array) -> list[list[Array]]:
    """For each latent variable, its joint probabilities (class, cell) in each table that has it."""
    network, latent = hypothesis.network, hypothesis.latent_axes
    whole = network.product(chances, 1.0)
    found: dict[int, list[Array]] = {axis: [] for axis in latent}
    for _, axes in network.uses:
        seen = tuple(axis for axis in axes if axis not in found)
        for axis in set(axes) - set(seen):
            found[axis].append(whole.margin((axis, *seen)).reshape(network.shape[axis], -1))
    return list(found.values())


def _by_rank(hypothesis: LatentHypothesis, chances: Array) -> list[Array]:
    """Costs (old class, new number) that are least with the largest, or lowest scoring, first."""
    if (scores := hypothesis.answer_scores) is not None:
        # The table of answers comes last, but for that of the indicators.
        network = hypothesis.network
        cells = network.cells(len(network.factors) - 1 - bool(hypothesis.marked))
        keys = [-chances[cells].reshape(-1, len(scores)) @ scores] * len(hypothesis.latent_axes)
    else:
        keys = [tables[0].sum(axis=1) for tables in _profiles(hypothesis, chances)]
    return [np.outer(key, np.arange(len(key))) for key in keys]


def _by_distance(hypothesis: LatentHypothesis, chances: Array, like: Array) -> list[Array]:
    """Costs (old class, new number): the Hellinger distance from that class of `like`."""
    own, other = (map(np.hstack, _profiles(hypothesis, each)) for each in (chances, like))
    return [-np.sqrt(first) @ np.sqrt(second).T for first, second in zip(own, other, strict=True)]


def _best_order(costs: Array) -> tuple[int, ...]:
    return tuple(linear_sum_assignment(costs.T)[1].tolist())


def _candidates(costs: list[Array]) -> Iterator[Orders]:
    """Orders for all the variables, by their cost for the first, then for the second, and so on."""
    ranked = []
    for own in costs:
        same = tuple(range(len(own)))
        is_few = len(own) <= _FEW_CLASSES
        orders = list(permutations(same)) if is_few else [_best_order(own), same, same[::-1]]
        ranked.append(
            [orders[place] for place in own[np.array(orders), same].sum(axis=1).argsort()]
        )
    for first in ranked[0]:
        share = max(_MOST_TRIED // len(ranked[0]), 1)
        yield from ((first, *others) for others in islice(product(*ranked[1:]), share))
        yield (
            first,
            *(first if len(own) == len(first) else tuple(range(len(own))) for own in costs[1:]),
        )
