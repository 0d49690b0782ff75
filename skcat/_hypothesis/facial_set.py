"""The cells that a loglinear model fits above zero: Fienberg and Rinaldo's extended estimate."""

import numpy as np

from skcat._hypothesis.loglinear_structure import Piece
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.falling_directions import can_fall, can_fall_by_centring
from skcat._typing import Array


def facial_set(piece: Piece, occupied: Array) -> Array:
    """The cells that a loglinear model must fit above zero if it fits `occupied` above zero."""
    design, support = piece.design, piece.allowed
    if design is None or np.array_equal(occupied, support):
        return occupied
    if design.groups is not None:
        support = support & (np.bincount(design.groups, occupied) > 0)[design.groups]
    rank = piece.basis_on(occupied).rank
    if rank == design.n_params:
        return support
    support = support & ~design.implied_zeros(occupied)
    basis = piece.basis_on(support)
    if rank == basis.rank:
        return support
    null = basis.design.restrict(occupied).null
    MATRIX_ENTRIES.check(
        len(support) * null.shape[1],
        "Finding the cells that this model fits at zero",
        "Merge rare categories or drop high-order terms.",
    )
    empty = np.flatnonzero(support & ~occupied)
    moves = basis.design.centred(occupied.astype(float)).apply(null)[empty]
    lengths = np.abs(moves).max(axis=1, initial=0.0)
    moving = lengths > 1e-9 * lengths.max(initial=0.0)
    if moving.any():
        directions = moves[moving] / lengths[moving, None]
        falls = can_fall_by_centring(directions)
        support[empty[moving]] = ~(can_fall(directions) if falls is None else falls)
    return support
