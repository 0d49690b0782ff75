"""The facial set: the cells that a loglinear model fits above zero (Fienberg and Rinaldo 2012)."""

import numpy as np

from skcat._hypothesis.loglinear.designs import Design
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.boundary import receding_rows, receding_rows_by_centring
from skcat._typing import Array

# A cell that moves by less than this share of the largest move does so only by rounding.
_ROUNDING = 1e-9


def facial_set(component: LoglinearComponent, occupied: Array) -> Array:
    """Marks the cells that a loglinear model must fit above zero if it fits `occupied` so.

    The cheap tests come first: if the occupied cells determine every parameter, no cell can vanish.
    """
    design = component.design
    support = component.allowed
    if design is None or np.array_equal(occupied, support):
        return occupied
    if design.groups is not None:
        support = support & (np.bincount(design.groups, occupied) > 0)[design.groups]
    rank = component.basis_on(occupied).rank
    if rank == design.n_params:
        return support
    support = support & ~design.implied_zeros(occupied)
    basis = component.basis_on(support)
    if rank < basis.rank:
        empty = np.flatnonzero(support & ~occupied)
        support[empty] = ~_can_vanish(basis.design, occupied, empty)
    return support


def _can_vanish(design: Design, occupied: Array, empty: Array) -> Array:
    """Marks the `empty` cells that a direction of recession lowers (Geyer 2009).

    Such a change of the parameters leaves the occupied cells as they are, and raises no cell.
    """
    null = design.restrict(occupied).null
    MATRIX_ENTRIES.check(
        len(occupied) * null.shape[1],
        "Finding the cells that this model fits at zero",
        "Merge rare categories or drop high-order terms.",
    )
    moves = design.centred(occupied.astype(float)).apply(null)[empty]
    lengths = np.abs(moves).max(axis=1, initial=0.0)
    vanishes = lengths > _ROUNDING * lengths.max(initial=0.0)
    if vanishes.any():
        directions = moves[vanishes] / lengths[vanishes, None]
        recedes = receding_rows_by_centring(directions)
        vanishes[vanishes.nonzero()] = receding_rows(directions) if recedes is None else recedes
    return vanishes
