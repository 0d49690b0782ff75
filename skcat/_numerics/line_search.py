"""Step halving, and the line search of both general optimisers on an ℓ1 merit function.

See Nocedal and Wright (2006, sections 15.4 to 15.6).
"""

from collections.abc import Callable, Iterator

import numpy as np

from skcat._numerics.inequalities import unmet
from skcat._typing import Array

# A penalty must exceed its multiplier, or a Newton step need not lower the merit.
_PENALTY_MARGIN = 1.1
# Armijo's rule: the share of the predicted decrease that a step must achieve.
_SUFFICIENT_DECREASE = 1e-4
# The relative rounding error of a log-likelihood. A smaller rise is no rise.
ROUNDING = 1e-13
# After this many halvings a step is too short for a line search, or below a float's precision.
_SEARCH_HALVINGS = 25
_MOST_HALVINGS = 60
# Second-order corrections of a trial. Without them, curved constraints would reject good steps
# near the optimum (the Maratos effect).
_CORRECTIONS = 2


def halvings(step: Array) -> Iterator[Array]:
    """The step, half of it, a quarter, and so on."""
    return (step * 0.5**number for number in range(_MOST_HALVINGS))


class Merit:
    """The loss plus Σ ν|h|, with penalties ν that follow the multipliers (Powell 1978).

    An inequality, which `one_sided` marks, counts only while it is not met.
    """

    def __init__(
        self, total: float, is_curved: bool, one_sided: Array, loss_error: float = ROUNDING
    ) -> None:
        self._loss_error = loss_error
        self._one_sided = one_sided
        self._total = total
        self._n_corrections = _CORRECTIONS if is_curved else 0
        self._penalties: Array = np.zeros(())

    def _penalty(self, violation: Array) -> float:
        return float((self._penalties * np.abs(unmet(violation, self._one_sided))).sum())

    def _update_penalties(self, multipliers: Array, violation: Array, slope: float) -> None:
        """Let the penalties fall only by halves, and raise them until the step leads downhill."""
        needed = np.abs(multipliers)
        self._penalties = np.maximum(_PENALTY_MARGIN * needed, (self._penalties + needed) / 2)
        if 0 < (penalty := self._penalty(violation)) < slope:
            self._penalties *= 2 * slope / penalty

    def search(
        self,
        start: Array,
        step: Array,
        length: float,
        slope: float,
        violation: Array,
        multipliers: Array,
        evaluate: Callable[[Array], tuple[float, Array]],
        correct: Callable[[Array, Array], Array],
    ) -> tuple[float, Array]:
        """Backtrack from `length`, and return the length accepted, or zero, and the new point.

        `slope` is the loss's slope along the step. `evaluate` gives a trial's change in loss and
        its violation, and `correct` moves a trial so as to undo an excess of violation.
        """
        self._update_penalties(multipliers, violation, slope)
        penalty = self._penalty(violation)
        wanted_slope = _SUFFICIENT_DECREASE * min(slope - penalty, 0.0)
        noise = self._loss_error * self._total + ROUNDING * self._penalties.sum()
        for _ in range(_SEARCH_HALVINGS):
            trial = start + length * step
            for corrections_left in range(self._n_corrections, -1, -1):
                change, left = evaluate(trial)
                if not np.isfinite(left).all():
                    break
                if change + self._penalty(left) - penalty <= length * wanted_slope + noise:
                    return length, trial
                if corrections_left:
                    trial = correct(trial, left - (1 - length) * violation)
            length /= 2
        return 0.0, start
