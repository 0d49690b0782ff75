"""Loglinear structures, and mechanisms of missingness, as conditional tables."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.strata import Strata
from skcat._cells.tree.junction_tree import Tree
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import Hierarchy, Piece
from skcat._latent.network import FEWER_TIES, Factor
from skcat._limits import MATRIX_ENTRIES
from skcat._typing import Array, Axes


def strata_factor(strata: Strata, totals: Array) -> Factor:
    """The strata's shares, which the design fixed."""
    shares = np.zeros(count_cells(strata.shape, strata.axes))
    shares[strata.keys] = totals / totals.sum()
    logs = np.log(np.where(shares > 0, shares, 1.0))
    return Factor((strata.axes,), 0, np.zeros((len(shares), 0)), logs, shares > 0)


def joint_factors(hypothesis: Hypothesis) -> tuple[Factor, ...]:
    """Tables whose product is the joint part, given the strata.

    A hierarchy saturates the separators of its tree, so each clique is a model of its own for the
    variables that it adds.
    """
    joint, strata = hypothesis.joint, hypothesis.strata.axes
    if not isinstance(joint, Hierarchy) or len(hypothesis.zeros):
        return (_conditional(hypothesis.whole, strata),)
    pairs = _outwards_from(strata, joint.tree)
    return tuple(_conditional(joint.piece(clique), given) for clique, given in pairs)


def _outwards_from(strata: Axes, tree: Tree) -> Iterator[tuple[Axes, Axes]]:
    """Each clique that adds a variable, with those before it, starting where the strata are."""
    first = next(number for number, axes in enumerate(tree.cliques) if set(strata) <= set(axes))
    order = [first]
    while tree.parents[order[-1]] >= 0:
        order.append(tree.parents[order[-1]])
    order += [number for number in range(len(tree.cliques)) if number not in order]
    placed = set(strata)
    for axes in (tree.cliques[number] for number in order):
        if not placed.issuperset(axes):
            yield axes, tuple(axis for axis in axes if axis in placed)
        placed.update(axes)


def _conditional(piece: Piece, given: Axes) -> Factor:
    space = piece.space
    axes = (*given, *sorted({*space.strata.axes, *space.axes[0]} - set(given)))
    places, size = cell_keys(space.cell_codes(), space.shape, axes), count_cells(space.shape, axes)

    def arranged(values: Array) -> Array:
        result = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
        result[places] = values
        return result

    design = None
    if piece.design is not None:
        whole = piece.design.ungrouped()
        MATRIX_ENTRIES.check(size * whole.n_params, "This model's design", FEWER_TIES)
        design = arranged(whole.apply(np.eye(whole.n_params)))
    offset = arranged(np.broadcast_to(piece.offset, space.size))
    return Factor((axes,), len(given), design, offset, arranged(piece.allowed))


def mechanism_factor(shape: tuple[int, ...], causes: Mapping[int, Axes]) -> Factor:
    """The indicators of missingness, given the variables (Baker, Rosenberger and DerSimonian 1992).

    `causes` maps each indicator to the variables that it is associated with. The indicators are
    associated two by two.
    """
    given = tuple(sorted({axis for axes in causes.values() for axis in axes}))
    axes = (*given, *causes)
    size = count_cells(shape, axes)
    width = len(causes) ** 2 + sum(shape[axis] for each in causes.values() for axis in each)
    MATRIX_ENTRIES.check(
        size * width,
        "This model of missingness",
        "Leave out variables with gaps that the model does not need, or let the gaps depend on "
        "fewer variables.",
    )
    codes = codes_of_cells(np.arange(size), [shape[axis] for axis in axes])
    value = dict(zip(axes, codes.T, strict=True))
    columns = [value[indicator] for indicator in causes]
    columns += [value[first] * value[second] for first, second in combinations(causes, 2)]
    columns += [
        value[indicator] * (value[axis] == level)
        for indicator, own in causes.items()
        for axis in own
        for level in range(1, shape[axis])
    ]
    return Factor((axes,), len(given), np.column_stack(columns).astype(float))
