"""The cell at which a linear function of some margins is greatest, with no list of the cells.

It is a dynamic programme over the variables (Viterbi 1967). Its state holds what the unfinished
margins need to know of the variables so far. For Cronbach's alpha that is the sum score.
"""

from typing import NamedTuple

import numpy as np

from skcat._cells.counts import count_cells
from skcat._cells.margins import Margins
from skcat._cells.moments.margin import MomentMargin, listed_axes
from skcat._cells.strata import Strata
from skcat._limits import MATRIX_ENTRIES, PARTIAL_SUMS
from skcat._typing import Array, Axes

_TASK = "Searching the empty cells of these margins, as maximum likelihood must,"
_REMEDY = (
    'Use method="wls", which needs only the occupied cells. Scores with few decimals, and margins '
    "that share few items, also make the search smaller."
)
# Partial sums that agree to this share of their range are one state.
_SAME_STATE = 1e-11


class _Stage(NamedTuple):
    """One variable. A *move* is a state before it with one of its categories, in that order."""

    axis: int
    # The state that each move leads to; the moves sorted by that; and where each state's begin.
    targets: Array
    order: Array
    starts: Array
    # For each margin that this variable finishes, each move's cell in it or its sum of squares.
    finished: dict[int, Array]


class CellSearch:
    """Searches each of the `strata`. A variable that no margin holds keeps the code 0."""

    def __init__(self, margins: Margins, strata: Strata) -> None:
        self._margins = margins
        self._strata = strata
        self._shape = strata.shape
        inner = [tuple(a for a in axes if a not in strata.axes) for axes in margins.axes]
        self._inner = {number: axes for number, axes in enumerate(inner) if axes}
        self._exchangeable = [number for number in self._inner if self._is_exchangeable(number)]
        others = {n: axes for n, axes in self._inner.items() if n not in self._exchangeable}
        self._steps = self._plan(others)

    def _is_exchangeable(self, number: int) -> bool:
        """Whether a margin only counts its raters' votes, and no other margin tells them apart."""
        margin = self._margins.axes[number]
        others = {axis for n, axes in self._inner.items() if n != number for axis in axes}
        counts_votes = isinstance(margin, MomentMargin) and margin.moments.counts_votes
        return counts_votes and others.isdisjoint(self._inner[number])

    # The states, which do not depend on the function

    def _increments(self, number: int) -> dict[int, Array]:
        """What each category of each variable adds to a margin's part of the state."""
        margin = self._margins.axes[number]
        axes = self._inner[number]
        if isinstance(margin, MomentMargin):
            return dict(zip(margin.items, margin.moments.squared, strict=True))
        return {
            axis: np.arange(self._shape[axis])[:, None] * count_cells(self._shape, axes[at + 1 :])
            for at, axis in enumerate(axes)
        }

    def _plan(self, margins: dict[int, Axes]) -> list[_Stage]:
        waiting = {number: self._increments(number) for number in margins}
        unfinished: dict[int, Array] = {}
        steps = []
        n_states = 1
        n_sums = 0
        n_moves = 0
        while waiting:
            axis = _next_axis(waiting, unfinished)
            size = self._shape[axis]
            added = {number: own.pop(axis) for number, own in waiting.items() if axis in own}
            for number, own in added.items():
                unfinished.setdefault(number, np.zeros((n_states, own.shape[1])))
            n_moves += n_states * size
            n_sums += size * sum(part.size for part in unfinished.values())
            PARTIAL_SUMS.check(n_sums, _TASK, _REMEDY)
            MATRIX_ENTRIES.check(n_moves * len(self._strata), _TASK, _REMEDY)
            moved = {
                number: np.repeat(part, size, axis=0) + np.tile(added[number], (n_states, 1))
                if number in added
                else np.repeat(part, size, axis=0)
                for number, part in unfinished.items()
            }
            finished = {n: self._argument(n, moved.pop(n)) for n in added if not waiting[n]}
            waiting = {number: own for number, own in waiting.items() if own}
            targets, order, starts = _group(list(moved.values()), n_states * size)
            unfinished = {number: part[order[starts]] for number, part in moved.items()}
            steps.append(_Stage(axis, targets, order, starts, finished))
            n_states = len(starts)
        return steps

    def _argument(self, number: int, state: Array) -> Array:
        if isinstance(self._margins.axes[number], MomentMargin):
            return (state**2).sum(axis=1)
        return state[:, 0].astype(np.intp)

    # The search

    def best(self, weights: Array) -> Array:
        """In each stratum, the cell whose column of the margins' incidence has most weight.

        Exchangeable raters tie in any order. They take the best votes in every
        rotation, so the codes have a leading axis for the ties, and then one for the strata.
        """
        own = {number: self._weights_of(number, weights) for number in self._inner}
        codes = self._strata.cell_codes((), np.arange(len(self._strata)))
        self._follow_steps(own, codes)
        n_ties = max((len(self._inner[number]) for number in self._exchangeable), default=1)
        ties = np.repeat(codes[None], n_ties, axis=0)
        for number in self._exchangeable:
            raters = list(self._inner[number])
            votes = _best_votes(own[number][:, 1:-1], own[number][:, -1:], len(raters))
            ties[:, :, raters] = [np.roll(votes, shift, axis=1) for shift in range(n_ties)]
        return ties

    def _weights_of(self, number: int, weights: Array) -> Array:
        """One margin's weights, with a row for each stratum."""
        margin = self._margins.axes[number]
        n_strata = len(self._strata)
        axes = tuple(axis for axis in listed_axes(margin) if axis not in self._strata.axes)
        cells = self._strata.cell_codes(axes, np.arange(n_strata * count_cells(self._shape, axes)))
        return weights[self._margins.spans(cells, number)].reshape(n_strata, -1)

    def _follow_steps(self, weights: dict[int, Array], codes: Array) -> None:
        """Find the best value of each state going forwards, and fill in `codes` going back."""
        n_strata = len(codes)
        linear = {step.axis: np.zeros((n_strata, self._shape[step.axis])) for step in self._steps}
        for number, own in weights.items():
            margin = self._margins.axes[number]
            if isinstance(margin, MomentMargin) and number not in self._exchangeable:
                for axis, values in zip(margin.items, margin.moments.values, strict=True):
                    linear[axis] += own[:, 1:-1] @ values.T
        best = np.zeros((n_strata, 1))
        history = []
        for step in self._steps:
            moves = (best[:, :, None] + linear[step.axis][:, None, :]).reshape(n_strata, -1)
            for number, argument in step.finished.items():
                own = weights[number]
                is_square = argument.dtype.kind == "f"
                moves += own[:, -1:] * argument if is_square else own[:, argument]
            best = np.maximum.reduceat(moves[:, step.order], step.starts, axis=1)
            history.append(moves)
        state = np.zeros(n_strata, dtype=np.intp)
        for step, moves in zip(self._steps[::-1], history[::-1], strict=True):
            chosen = np.where(step.targets == state[:, None], moves, -np.inf).argmax(axis=1)
            state, codes[:, step.axis] = np.divmod(chosen, self._shape[step.axis])


def _next_axis(waiting: dict[int, dict[int, Array]], unfinished: dict[int, Array]) -> int:
    """A variable of the unfinished margin that has fewest left, or else of the longest margin."""
    if unfinished:
        margin = min((waiting[number] for number in unfinished), key=len)
    else:
        margin = max(waiting.values(), key=len)
    return next(iter(margin))


def _group(parts: list[Array], n_moves: int) -> tuple[Array, Array, Array]:
    """Number the distinct rows of the `parts` side by side: as `targets`, `order` and `starts`."""
    # A column of zeros stands for the one state that there is when no margin is under way.
    sums = np.hstack(parts or [np.zeros((n_moves, 1))])
    rounded = np.rint(sums / (_SAME_STATE * np.where(sums.any(axis=0), sums.max(axis=0), 1.0)))
    order = np.lexsort(rounded.T)
    is_first = np.append(True, np.diff(rounded[order], axis=0).any(axis=1))
    targets = np.empty(n_moves, dtype=np.intp)
    targets[order] = np.cumsum(is_first) - 1
    return targets, order, np.flatnonzero(is_first)


def _best_votes(linear: Array, square: Array, n_raters: int) -> Array:
    """In each stratum, the answers whose counts v maximise Σ (linear v + square v²).

    Each vote in turn goes where it gains most. That is best if the function is concave, and
    otherwise gives them all to the best category, which is best too.
    """
    strata = np.arange(len(linear))
    counts = np.zeros(linear.shape)
    votes = np.empty((len(linear), n_raters), dtype=np.intp)
    for rater in range(n_raters):
        votes[:, rater] = (linear + square * (2 * counts + 1)).argmax(axis=1)
        counts[strata, votes[:, rater]] += 1
    return np.sort(votes, axis=1)
