"""A mechanism of missingness for tables too large for the saturated fit that would estimate it."""

import numpy as np

from skcat._cells.counts import Counts, find_keys
from skcat._cells.strata import Strata
from skcat._typing import Array


class SequentialMissingness:
    """Variable by variable, a gap is as likely as it was among those with the same past.

    The past is the stratum, the gaps so far, and the last value observed; where the data have
    nobody with that value it is the stratum and the gaps alone. So values are missing at random,
    only the observed patterns occur, and dropout may depend on the latest answer.
    """

    def __init__(self, counts: Counts, strata: Strata) -> None:
        self._counts, self._strata = counts, strata

    def hide(self, complete: Counts, rng: np.random.Generator) -> Counts:
        """Deal each cell's individuals among the patterns."""
        strata, (known, weights) = self._strata, self._counts
        codes, sizes = complete.codes.copy(), complete.values.astype(np.int64)
        n_values = max(strata.shape) + 1
        # Histories of gaps are numbered alike in the data and in the new individuals.
        known_history, history = strata.locate(known), strata.locate(codes)
        known_last, last = np.zeros(len(known), np.intp), np.zeros(len(codes), np.intp)
        for axis in strata.other_axes:
            is_gap = known[:, axis] < 0
            chances = _rates(
                known_history * n_values + known_last, is_gap, weights, history * n_values + last
            )
            chances = np.where(
                np.isnan(chances), _rates(known_history, is_gap, weights, history), chances
            )

            lost = rng.binomial(sizes, chances)
            rows = np.append(np.flatnonzero(lost < sizes), np.flatnonzero(lost))
            hidden = np.arange(len(rows)) >= np.count_nonzero(lost < sizes)
            codes, sizes = codes[rows], np.where(hidden, lost[rows], (sizes - lost)[rows])
            codes[hidden, axis] = -1

            histories, known_history = np.unique(2 * known_history + is_gap, return_inverse=True)
            history = find_keys(histories, 2 * history[rows] + hidden)
            known_last = np.where(is_gap, known_last, known[:, axis].astype(np.intp) + 1)
            last = np.where(hidden, last[rows], codes[:, axis].astype(np.intp) + 1)
        return Counts(codes, sizes)


def _rates(groups: Array, is_gap: Array, weights: Array, wanted: Array) -> Array:
    """The share of gaps in each wanted group; NaN for a group that does not occur."""
    known, member = np.unique(groups, return_inverse=True)
    rates = np.bincount(member, weights * is_gap) / np.bincount(member, weights)
    return np.append(rates, np.nan)[find_keys(known, wanted)]
