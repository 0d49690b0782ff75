"""Which rows of a matrix some direction can lower while it raises none."""

import numpy as np
from scipy import sparse

from skcat._numerics.linear_algebra import split_space
from skcat._typing import Array, Sparse


def can_fall(directions: Array | Sparse, fixed: Sparse | None = None) -> Array:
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
        # A finite box keeps rounding error from being scaled up into a direction.
        bounds=np.repeat([[-1e6, 1e6], [0.0, 1.0]], [n_free, n_rows], axis=0),
    )
    if program.x is None:
        raise ValueError(f"The search for cells fitted at zero failed: {program.message}")
    return program.x[n_free:] > 1e-3


def can_fall_by_centring(directions: Array) -> Array | None:
    """As `can_fall`, for dense rows of length about one; None if it finds no proof.

    Newton's method raises Σ log s over the slacks s = 1 − directions @ x. That is far quicker
    than the linear program here, and each answer is proved. Rows fall once a direction is found
    that lowers them and moves no other. The rest cannot once the step would not double any
    slack, for its residual then gives positive weights under which those rows sum to zero.
    """
    falls = np.ones(len(directions), dtype=bool)
    live, slack = np.arange(len(directions)), np.ones(len(directions))
    for _ in range(100):
        if slack.max(initial=1.0) > 1e8 * slack.min(initial=1.0):
            break  # Rounding would now hide the rows with large slacks.
        scaled = directions / slack[:, None]
        step = np.linalg.lstsq(scaled, -np.ones(len(live)), rcond=1e-12)[0]
        growth = -scaled @ step
        if growth.max(initial=0.0) < 0.9:
            falls[live] = False
            return falls
        rising = growth > 0.5
        if np.abs(growth[~rising]).max(initial=0.0) < 0.3:
            span, _, null = split_space(directions[~rising], 1e-8)
            drop = directions[rising] @ (null @ (null.T @ step))
            if (drop < -0.1 * slack[rising]).all():
                live, slack, directions = live[~rising], slack[~rising], span
                continue
        longest = min(0.99 / max(-growth.min(), 1e-300), 1.0)
        lengths = longest * np.linspace(0.05, 1.0, 20)
        slack = slack * (1 + growth * max(lengths, key=lambda t: np.log1p(t * growth).sum()))
    return None
