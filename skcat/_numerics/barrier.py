"""The small count τ that keeps an unknown with no count of its own above zero."""

import numpy as np

from skcat._typing import Array

# An unknown whose elasticity d log x / d log τ is above this goes to zero with τ. It tends to 1 or
# ½ for those that do, and to 0 for those that do not.
FADING = 0.1
# At first, the counts that are added sum to at most this multiple of the data's total.
_MOST_ADDED = 3.0


def typical_count(counts: Array) -> float:
    """The geometric mean of the positive counts, which makes thresholds free of their unit."""
    return float(np.exp(np.log(counts[counts > 0]).mean()))


def first_barrier(counts: Array, n_empty: float) -> float:
    """The unit of τ: a typical count, unless so many of them would swamp the data."""
    return min(typical_count(counts), _MOST_ADDED * counts.sum() / max(n_empty, 1.0))
