"""Two ways to find the unknowns that are zero at a maximum of the likelihood.

For a loglinear model they are those that some direction of recession lowers (Geyer 2009). For
other models, a logarithmic barrier gives each unknown that has no count of its own the small count
τ, and they are those that shrink with τ (Fiacco and McCormick 1968).
"""

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import TINY, split_space
from skcat._typing import Array, Sparse

# An unknown whose elasticity d log x / d log τ is above this goes to zero with τ. It tends to 1 or
# ½ for those that do, and to 0 for those that do not.
VANISHING_ELASTICITY = 0.1
# At first, the counts that the barrier adds sum to at most this multiple of the data's total.
_MOST_ADDED = 3.0
# The linear program's box on x keeps rounding error from being scaled up into a direction.
_BOX = 1e6
# A row that recedes gets a reward near 1, and any other one near 0.
_LEAST_REWARD = 1e-3
# Centring needs a few dozen steps when it works at all.
_CENTRING_STEPS = 100
# Past this ratio of slacks, rounding would hide the rows with large ones.
_SLACK_RATIO = 1e8
# Singular values that count as zero: in a step, and among rows of length one.
_STEP_RANK = 1e-12
_ROW_RANK = 1e-8
# A Newton step nearly doubles the slack of a row that recedes, and nearly leaves the others. So
# none recedes if every relative growth is below this.
_NONE_RISING = 0.9
# Rows that grow by more than _RISING are tried once the rest are below _SETTLED. They recede if a
# step that moves no other row still makes them grow by _PROVED.
_RISING = 0.5
_SETTLED = 0.3
_PROVED = 0.1


def typical_count(counts: Array) -> float:
    """The geometric mean of the positive counts, which makes thresholds free of their unit."""
    return float(np.exp(np.log(counts[counts > 0]).mean()))


def first_barrier(counts: Array, n_empty: float) -> float:
    """The unit of τ: a typical count, unless so many of them would swamp the data."""
    return min(typical_count(counts), _MOST_ADDED * counts.sum() / max(n_empty, 1.0))


def receding_rows(directions: Array | Sparse, fixed: Sparse | None = None) -> Array:
    """The largest set of rows of `directions @ x` that some x makes negative.

    No row may become positive, and `fixed @ x` stays zero. The cone is closed under sums and
    scaling, so one linear program that rewards each fall, up to 1, finds the whole set.
    """
    from scipy.optimize import linprog

    n_rows, n_free = directions.shape
    if fixed is not None:
        fixed = sparse.hstack([fixed, sparse.csr_array((fixed.shape[0], n_rows))])
    program = linprog(
        np.append(np.zeros(n_free), -np.ones(n_rows)),
        A_ub=sparse.hstack([sparse.csr_array(directions), sparse.eye_array(n_rows)]),
        b_ub=np.zeros(n_rows),
        A_eq=fixed,
        b_eq=None if fixed is None else np.zeros(fixed.shape[0]),
        bounds=np.repeat([[-_BOX, _BOX], [0.0, 1.0]], [n_free, n_rows], axis=0),
    )
    if program.x is None:
        raise ValueError(f"The search for cells fitted at zero failed: {program.message}")
    return program.x[n_free:] > _LEAST_REWARD


def receding_rows_by_centring(directions: Array) -> Array | None:
    """As `receding_rows`, for dense rows of length about one; None if it finds no proof.

    Newton's method seeks the analytic centre, the maximum of Σ log s over the slacks
    s = 1 − directions @ x. That is far quicker than the linear program, and each answer has a
    certificate. Rows recede if a direction lowers them and moves no other. The rest do not once
    the step would double no slack: its residual then gives positive weights under which those
    rows sum to zero (Stiemke's lemma).
    """
    recedes = np.ones(len(directions), dtype=bool)
    undecided = np.arange(len(directions))
    slack = np.ones(len(directions))
    for _ in range(_CENTRING_STEPS):
        if slack.max(initial=1.0) > _SLACK_RATIO * slack.min(initial=1.0):
            break
        scaled = directions / slack[:, None]
        step = np.linalg.lstsq(scaled, -np.ones(len(undecided)), rcond=_STEP_RANK)[0]
        growth = -scaled @ step
        if growth.max(initial=0.0) < _NONE_RISING:
            recedes[undecided] = False
            return recedes
        rising = growth > _RISING
        if np.abs(growth[~rising]).max(initial=0.0) < _SETTLED:
            span, _, null = split_space(directions[~rising], _ROW_RANK)
            drop = directions[rising] @ (null @ (null.T @ step))
            if (drop < -_PROVED * slack[rising]).all():
                undecided = undecided[~rising]
                slack = slack[~rising]
                directions = span
                continue
        slack = slack * (1 + growth * _best_length(growth))
    return None


def _best_length(growth: Array) -> float:
    """Of twenty lengths that keep the slacks positive, the one that raises Σ log s the most."""
    longest = min(0.99 / max(-growth.min(), TINY), 1.0)
    lengths = longest * np.linspace(0.05, 1.0, 20)
    return max(lengths, key=lambda length: np.log1p(length * growth).sum())
