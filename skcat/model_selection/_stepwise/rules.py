"""Which step is the best: by an information criterion, by held-out scores, or by tests.

A rule gives each step a gain, which is positive if the step is worth taking.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from skcat._inference.reference import ChiSquareTest
from skcat._typing import Array
from skcat.model_selection._stepwise.hierarchies import Step

# The logarithm of a p-value underflows before it falls to minus this.
_PAST_UNDERFLOW = 1000.0


class StepOutcome(NamedTuple):
    """What a step does. Only the part that the search's rule reads need be known.

    `improvement` is the fall in the criterion, on the scale of G².
    """

    improvement: float = math.nan
    test: ChiSquareTest | None = None


@dataclass(frozen=True)
class CriterionRule:
    """The step that lowers "aic", "bic" or the "cv" loss most. A tie goes to the simpler model."""

    criterion: str
    nobs: float

    # The kinds of step that compete; those of a later round are tried if none of an earlier wins.
    rounds = (("drop", "add"),)

    @property
    def rounding(self) -> float:
        return 1e-6 + 1e-13 * self.nobs

    def approximate_gains(
        self, is_add: Array, statistics: Array, df: Array, effects: Array
    ) -> Array:
        """The gains of steps with these G², df and design effects.

        Cross-validation is taken for AIC, which it is in large samples (Stone 1977).
        """
        if self.criterion == "bic":
            excess = statistics / effects - df * np.log(self.nobs / effects)
        else:
            excess = statistics - 2 * df * effects
        return np.where(is_add, excess, -excess)

    def gain(self, step: Step, outcome: StepOutcome) -> float:
        return outcome.improvement

    def choose(self, outcomes: Mapping[Step, StepOutcome]) -> Step | None:
        best = None
        most = 0.0
        for step, (improvement, _) in outcomes.items():
            wins_ties = best is None and step.action == "drop"
            if improvement > most + (-self.rounding if wins_ties else self.rounding):
                best = step
                most = improvement
        return best


@dataclass(frozen=True)
class SignificanceRule:
    """Drop the least significant term if one is not significant; else add the most significant."""

    alpha: float

    rounds = ("drop",), ("add",)
    rounding = 1e-9

    def approximate_gains(
        self, is_add: Array, statistics: Array, df: Array, effects: Array
    ) -> Array:
        statistics = statistics / effects
        pvalues = np.where(df > 0, special.chdtrc(np.maximum(df, 1), statistics), 1.0)
        return self._gains(is_add, pvalues, statistics - df)

    def gain(self, step: Step, outcome: StepOutcome) -> float:
        assert outcome.test is not None
        statistic, pvalue, df = outcome.test
        return float(self._gains(np.array(step.action == "add"), pvalue, statistic - df))

    def _gains(self, is_add: Array, pvalues: Array | float, excess: Array | float) -> Array:
        """P-values underflow in large samples, where the statistic still tells terms apart."""
        with np.errstate(divide="ignore"):
            logs = np.where(pvalues == 0, -_PAST_UNDERFLOW - excess, np.log(pvalues))
        return np.where(is_add, 1, -1) * (math.log(self.alpha) - logs)

    def choose(self, outcomes: Mapping[Step, StepOutcome]) -> Step | None:
        tests = {s: o.test for s, o in outcomes.items() if o.test and not math.isnan(o.test.pvalue)}
        ranked = sorted(tests, key=lambda s: (tests[s].pvalue, tests[s].df - tests[s].statistic))
        drops = [s for s in reversed(ranked) if s.action == "drop" and tests[s].pvalue > self.alpha]
        adds = [s for s in ranked if s.action == "add" and tests[s].pvalue <= self.alpha]
        return next(iter(drops + adds), None)


Rule = CriterionRule | SignificanceRule
