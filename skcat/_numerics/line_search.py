"""The line search that every constrained Newton method here uses."""

from collections.abc import Callable

import numpy as np

from skcat._typing import Array


class Merit:
    """The loss plus Σ ν|h|, with penalties ν that follow the multipliers."""

    def __init__(self, total: float, n_corrections: int) -> None:
        self._total, self._n_corrections = total, n_corrections
        self._penalties: Array | float = 0.0

    def search(
        self,
        start: Array,
        step: Array,
        length: float,
        rise: float,
        violation: Array,
        multipliers: Array,
        evaluate: Callable[[Array], tuple[float, Array]],
        correct: Callable[[Array, Array], Array],
    ) -> tuple[float, Array]:
        """Backtrack from `length`: the length accepted, or zero, and the new point.

        `rise` is the loss's slope along the step. `evaluate` gives a trial's change in loss and
        its violation, and `correct` moves a trial so as to undo the constraints' bend.
        """
        needed = np.abs(multipliers)
        penalties = np.maximum(1.1 * needed, (self._penalties + needed) / 2)
        penalty = float((penalties * np.abs(violation)).sum())
        if 0 < penalty < rise:
            penalties, penalty = penalties * (2 * rise / penalty), 2 * rise
        self._penalties = penalties
        noise = 1e-13 * (self._total + penalties.sum())
        for _ in range(25):
            trial = start + length * step
            for corrections_left in range(self._n_corrections, -1, -1):
                change, left = evaluate(trial)
                if not np.isfinite(left).all():
                    break
                change += (penalties * np.abs(left)).sum() - penalty
                if change <= 1e-4 * length * min(rise - penalty, 0.0) + noise:
                    return length, trial
                if corrections_left:
                    trial = correct(trial, left - (1 - length) * violation)
            length /= 2
        return 0.0, start
