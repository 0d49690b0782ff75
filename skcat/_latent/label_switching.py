"""Label switching: the likelihood does not identify the classes' numbers, so they are chosen here.

Classes are ordered by size or by their mean answer, or matched to those of another fit by the
Hellinger distance and the Hungarian method (Kuhn 1955). Where each group has classes of its own,
these are first matched across the groups in the same way.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice, permutations, product

import numpy as np
from scipy.optimize import linear_sum_assignment

from skcat._cells.counts import count_cells
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.parametrisation import NetworkParametrisation
from skcat._numerics.linear_algebra import divide
from skcat._typing import Array, Axes

# The old class that takes each new number.
Order = tuple[int, ...]

# Every order is tried for a variable with at most this many classes.
_FEW_CLASSES = 6
# At most this many combinations of orders are tried, beside those that treat all variables alike.
_MOST_TRIED = 5_000
# A change in a probability, or in the violation of a constraint, that is only rounding.
_UNCHANGED = 1e-5


def relabelled(
    hypothesis: LatentHypothesis, probabilities: Array, like: Array | None = None
) -> Array:
    """The same fit with its classes in the usual order, or nearest to those of `like`."""
    if not hypothesis.latent_axes:
        return probabilities
    for latent, groups in _Labelling(hypothesis, probabilities).group_specific:
        probabilities = _Labelling(hypothesis, probabilities).matched(latent, groups, like)
    return _Labelling(hypothesis, probabilities).ordered(like)


def class_groups(hypothesis: LatentHypothesis, probabilities: Array) -> Axes:
    """The observed variables within whose categories the model numbers some classes separately."""
    found = _Labelling(hypothesis, probabilities).group_specific
    return tuple(sorted({axis for _, groups in found for axis in groups}))


class _Labelling:
    """The ways to renumber the classes of one fit that keep it within its hypothesis."""

    def __init__(self, hypothesis: LatentHypothesis, probabilities: Array) -> None:
        self._hypothesis = hypothesis
        self._network = hypothesis.network
        self._probabilities = probabilities

    def ordered(self, like: Array | None) -> Array:
        """The probabilities under the best order that the hypothesis permits."""
        latent = self._hypothesis.latent_axes
        if like is None:
            costs = self._costs_by_rank()
        else:
            costs = [
                _distances(self._profiles(self._probabilities, axis), self._profiles(like, axis))[0]
                for axis in latent
            ]
        if self._hypothesis.is_chain:
            # The states of a Markov chain mean the same at every wave.
            orders = dict.fromkeys(latent, np.array([_best_order(np.sum(costs, axis=0))]))
            return self._permuted(self._probabilities, orders)
        for candidate in _candidates(costs):
            orders = {
                axis: np.array([order]) for axis, order in zip(latent, candidate, strict=True)
            }
            if self._permits(orders):
                return self._permuted(self._probabilities, orders)
        return self._probabilities

    def _costs_by_rank(self) -> list[Array]:
        """Costs (old class, new number) that are least with the largest, or lowest, first."""
        hypothesis = self._hypothesis
        network = self._network
        if hypothesis.is_chain:
            first = len(network.factors) - bool(hypothesis.marked) - len(hypothesis.answer_scores)
            means = [
                self._probabilities[network.cells(factor)].reshape(-1, len(scores)) @ scores
                for factor, scores in enumerate(hypothesis.answer_scores, first)
            ]
            keys = [-np.sum(means, axis=0)] * len(hypothesis.latent_axes)
        else:
            joint = network.product(self._probabilities, 1.0)
            keys = [joint.margin((axis,))[0] for axis in hypothesis.latent_axes]
        return [np.outer(key, np.arange(len(key))) for key in keys]

    def _profiles(self, probabilities: Array, latent: int, groups: Axes = ()) -> Array:
        """A class's joint probabilities with the variables beside it: (group, class, cell)."""
        network = self._network
        joint = network.product(probabilities, 1.0)
        left_out = {*self._hypothesis.latent_axes, *groups}
        shape = count_cells(network.shape, groups), network.shape[latent], -1
        margins = [
            joint.margin((*groups, latent, *(axis for axis in axes if axis not in left_out)))
            for _, axes in network.uses
            if latent in axes
        ]
        return np.concatenate([margin.reshape(shape) for margin in margins], axis=2)

    # Classes that each group numbers for itself

    @property
    def group_specific(self) -> list[tuple[Axes, Axes]]:
        """Sets of latent variables, each with the groups in which it can be renumbered alone."""
        latent = self._hypothesis.latent_axes
        found: list[tuple[Axes, Axes]]
        found = [((axis,), groups) for axis in latent if (groups := self._groups_of((axis,)))]
        is_linked = len(latent) > 1 and len(set(self._hypothesis.latent_sizes)) == 1
        if not found and is_linked and (groups := self._groups_of(latent)):
            return [(latent, groups)]
        return found

    def _groups_of(self, latent: Axes) -> Axes:
        network = self._network
        n_classes = network.shape[latent[0]]
        observed = set(range(len(self._hypothesis.shape)))
        shared = observed.intersection(*(axes for _, axes in network.uses if {*axes} & {*latent}))
        groups = []
        for axis in sorted(shared) if n_classes > 1 else ():
            # The classes are rotated in the first group alone.
            orders = np.tile(np.arange(n_classes), (network.shape[axis], 1))
            orders[0] = np.roll(orders[0], 1)
            if len(orders) > 1 and self._permits(dict.fromkeys(latent, orders), (axis,)):
                groups.append(axis)
        return tuple(groups) if len(groups) < len(observed) else ()

    def matched(self, latent: Axes, groups: Axes, like: Array | None) -> Array:
        """Give each group's classes the numbers of those that answer most like them.

        They are matched to the same group's in `like`, or else to the largest group's.
        """
        profiles = self._answer_profiles(self._probabilities, latent, groups)
        if like is None:
            sizes = self._network.product(self._probabilities, 1.0).margin(groups)
            reference = profiles[[sizes.argmax()]]
        else:
            reference = self._answer_profiles(like, latent, groups)
        best = np.array([_best_order(costs) for costs in _distances(profiles, reference)])
        orders = dict.fromkeys(latent, best)
        if not self._permits(orders, groups):
            return self._probabilities
        return self._permuted(self._probabilities, orders, groups)

    def _answer_profiles(self, probabilities: Array, latent: Axes, groups: Axes) -> Array:
        """Profiles given the class, whose size may differ freely between the groups."""
        joint = np.concatenate([self._profiles(probabilities, a, groups) for a in latent], axis=2)
        return divide(joint, joint.sum(axis=2, keepdims=True))

    # Permutations

    def _permuted(self, probabilities: Array, orders: dict[int, Array], groups: Axes = ()) -> Array:
        """`orders` has for each latent variable an order in each cell of `groups`, a row each."""
        network = self._network
        permuted = probabilities.copy()
        for number, factor in enumerate(network.factors):
            axes = factor.uses[0]
            table = probabilities[network.cells(number)].reshape([network.shape[a] for a in axes])
            for latent in orders.keys() & axes:
                places = [axes.index(axis) for axis in (*groups, latent)]
                front = np.moveaxis(table, places, range(len(places)))
                by_group = front.reshape(*orders[latent].shape, -1)
                by_group = np.take_along_axis(by_group, orders[latent][:, :, None], axis=1)
                table = np.moveaxis(by_group.reshape(front.shape), range(len(places)), places)
            permuted[network.cells(number)] = table.ravel()
        return permuted

    def _permits(self, orders: dict[int, Array], groups: Axes = ()) -> bool:
        """Whether the fit meets the constraints after the permutation, and the designs allow it."""
        if not self._meets_constraints(self._permuted(self._probabilities, orders, groups)):
            return False
        network = self._network
        affected = (number for number, axes in network.uses if orders.keys() & axes)
        if all(network.factors[number].is_symmetric for number in affected):
            return True
        parametrisation, generic = self._generic_point
        moved = self._permuted(generic, orders, groups)
        if not np.array_equal(moved > 0, parametrisation.support):
            return False
        return bool(
            np.allclose(
                parametrisation.probabilities(parametrisation.params(moved)), moved, _UNCHANGED, 0.0
            )
        )

    @cached_property
    def _generic_point(self) -> tuple[NetworkParametrisation, Array]:
        parametrisation = NetworkParametrisation(
            self._hypothesis, self._network.allowed, self._probabilities
        )
        params = np.random.default_rng(0).uniform(-1, 1, parametrisation.n_params)
        return parametrisation, parametrisation.probabilities(params)

    def _meets_constraints(self, probabilities: Array) -> bool:
        if (constraints := self._hypothesis.constraints) is None:
            return True
        features = constraints.features(self._hypothesis.table(probabilities))
        violation = constraints.at_boundary(features).violation(features)
        sizes = np.sqrt(constraints.jacobian(features)[1]) @ features.reshape(len(violation), -1, 1)
        return bool(np.abs(violation).max(initial=0.0) <= _UNCHANGED * sizes.max(initial=0.0))


def _distances(profiles: Array, reference: Array) -> Array:
    """Squared Hellinger distances, up to constants: (group, old class, class of the reference)."""
    return -np.sqrt(profiles) @ np.sqrt(reference).mT


def _best_order(costs: Array) -> Order:
    return tuple(linear_sum_assignment(costs.T)[1].tolist())


def _candidates(costs: list[Array]) -> Iterator[tuple[Order, ...]]:
    """Orders for all the variables, by their cost for the first, then for the second, and so on."""
    yield tuple(map(_best_order, costs))
    unchanged = [tuple(range(len(own))) for own in costs]
    ranked = []
    for own, same in zip(costs, unchanged, strict=True):
        is_few = len(own) <= _FEW_CLASSES
        orders = list(permutations(same)) if is_few else [_best_order(own), same, same[::-1]]
        totals = own[np.array(orders), same].sum(axis=1)
        ranked.append([orders[place] for place in totals.argsort()])
    share = max(_MOST_TRIED // len(ranked[0]), 1)
    for first in ranked[0]:
        yield from ((first, *others) for others in islice(product(*ranked[1:]), share))
        yield (first, *(first if len(same) == len(first) else same for same in unchanged[1:]))
