"""Which rows of a matrix some direction can lower while it raises none."""

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import TINY, split_space
from skcat._typing import Array, Sparse

# The linear program's box on x keeps rounding error from being scaled up into a direction.
_BOX = 1e6
# A row that can fall gets a reward near 1, and any other one near 0.
_FALLEN = 1e-3
# Centring needs a few dozen steps when it works at all.
_CENTRING_STEPS = 100
# Past this ratio of slacks, rounding would hide the rows with large ones.
_SLACK_RATIO = 1e8
# Singular values that count as zero: in a step, and among rows of length one.
_STEP_RANK, _ROW_RANK = 1e-12, 1e-8
# A step nearly doubles the slack of a row that can fall, and nearly leaves the others. By their
# relative growth: none can fall if all are below the first; otherwise those above the second
# are tried, once the rest are below the third, and must still grow by the fourth.
_NONE_RISING, _RISING, _SETTLED, _PROVED = 0.9, 0.5, 0.3, 0.1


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
    return program.x[n_free:] > _FALLEN


def receding_rows_by_centring(directions: Array) -> Array | None:
    """As `receding_rows`, for dense rows of length about one; None if it finds no proof.

    Newton's method raises Σ log s over the slacks s = 1 − directions @ x. That is far quicker
    than the linear program here, and each answer is proved. Rows fall once a direction is found
    that lowers them and moves no other. The rest cannot once the step would not double any
    slack, for its residual then gives positive weights under which those rows sum to zero.
    """
    falls = np.ones(len(directions), dtype=bool)
    live, slack = np.arange(len(directions)), np.ones(len(directions))
    for _ in range(_CENTRING_STEPS):
        if slack.max(initial=1.0) > _SLACK_RATIO * slack.min(initial=1.0):
            break
        scaled = directions / slack[:, None]
        step = np.linalg.lstsq(scaled, -np.ones(len(live)), rcond=_STEP_RANK)[0]
        growth = -scaled @ step
        if growth.max(initial=0.0) < _NONE_RISING:
            falls[live] = False
            return falls
        rising = growth > _RISING
        if np.abs(growth[~rising]).max(initial=0.0) < _SETTLED:
            span, _, null = split_space(directions[~rising], _ROW_RANK)
            drop = directions[rising] @ (null @ (null.T @ step))
            if (drop < -_PROVED * slack[rising]).all():
                live, slack, directions = live[~rising], slack[~rising], span
                continue
        slack = slack * (1 + growth * _best_length(growth))
    return None


def _best_length(growth: Array) -> float:
    """Of twenty lengths that keep the slacks positive, the one that raises Σ log s the most."""
    longest = min(0.99 / max(-growth.min(), TINY), 1.0)
    lengths = longest * np.linspace(0.05, 1.0, 20)
    return max(lengths, key=lambda length: np.log1p(length * growth).sum())
