"""Tests and the information criterion of a fit under inequalities.

Their null distributions are taken at the least favourable table, where every inequality is an
equation (Silvapulle and Sen 2005). That is called the equality fit.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from skcat._fitting.solution import Solution
from skcat._hypothesis.block import Block
from skcat._hypothesis.compiled.constraints import constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._inference.covariance import Forms, TableCovariance
from skcat._inference.fit import Fit
from skcat._inference.goodness import log_likelihood, rounding_of_likelihood
from skcat._inference.nested import CONDITIONAL_STATISTICS, check_nested, df_between
from skcat._inference.reference import ChiSquareTest
from skcat._numerics.boundary import receding_rows
from skcat._numerics.linear_algebra import times
from skcat._numerics.restarts import ContradictionError
from skcat._numerics.settings import ROUNDING_FLOOR
from skcat._ordered.chi_bar import chi_bar_pvalue, chi_bar_weights, correlation_root, linked_groups
from skcat._typing import Array

# A contrast with less than this share of its terms' variance has none.
_NO_VARIANCE = 1e-11


class OrderTests:
    """Chi-bar-square tests of a fit. The equality fit and the weights are found on first use."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._ordered = fit.statement.hypothesis.with_totals_of(fit.counts)
        self.lower = _lower_bounds(self._ordered)
        self.size = int(np.isfinite(self.lower).sum())

    def __reduce__(self) -> tuple:
        return OrderTests, (self.fit,)

    @property
    def active(self) -> Array:
        """Marks the inequalities whose slack is within the solver's tolerance."""
        constraints = constraints_of(self.fit.hypothesis)
        features = constraints.features(self.fit.fitted)
        tolerance = max(self.fit.settings.tol, ROUNDING_FLOOR)
        marks = []
        for block, stated in zip(constraints.blocks, self._ordered.blocks, strict=False):
            if stated.lower is not None:
                # The design is the identity with its rows sorted into batches.
                unsort = block.design[:, : len(stated.lower)].T
                batched = features.reshape(constraints.n_batches, -1)
                term_sizes = unsort @ times(np.abs(block.jacobian(features)), batched).ravel()
                slack = unsort @ block.values(features) - stated.lower
                marks.append(np.abs(slack) <= tolerance * np.maximum(term_sizes, 1.0))
        return np.concatenate(marks)

    @cached_property
    def equality(self) -> Fit | None:
        """The fit with every inequality an equation; None if they cannot all be so at once."""
        statement = replace(self.fit.statement, hypothesis=_at_equality(self._ordered), labels=None)
        try:
            return self.fit.refit(self.fit.data, statement)
        except ContradictionError:
            return None

    @cached_property
    def why_no_mixture(self) -> str:
        """Why there is no chi-bar-square distribution; empty if there is one."""
        if self.equality is None:
            return "The inequalities cannot all hold as equations, as when they bound an interval"
        if not self.equality.solution.converged:
            return "The fit under equality did not converge"
        if log_likelihood(self.equality) > log_likelihood(self.fit) + self._llf_tolerance:
            return "Equality fits better than the order, so this is a local maximum: raise n_init"
        if np.isnan(self.covariance).any():
            return "The patterns of missing values do not identify the contrasts"
        return ""

    @cached_property
    def covariance(self) -> Array:
        """Of the contrasts that vary, at the equality fit and under the rest of the hypothesis."""
        assert self.equality is not None
        table = self.equality.fitted
        constraints = constraints_of(self._ordered)
        features = constraints.features(table)
        constraints = constraints.at_boundary(features)
        if not constraints.one_sided.any():
            return np.zeros((0, 0))
        slopes, _ = constraints.jacobian(features)
        forms = Forms(constraints.margins, constraints.forms(slopes))
        forms = forms.select(np.flatnonzero(constraints.one_sided))
        asymptotics = replace(
            self.fit, solution=Solution(self.fit.hypothesis, table, "")
        ).asymptotics
        matrix = asymptotics.projection.of(forms).matrix()
        if (
            asymptotics.may_be_unidentified
            and asymptotics.is_unidentified(forms, asymptotics.projection).any()
        ):
            return matrix * np.nan
        whole = TableCovariance(table, [], with_diagonal=True).of(forms).diagonal()
        varies = np.diag(matrix) > _NO_VARIANCE * whole
        return matrix[np.ix_(varies, varies)]

    @cached_property
    def weights(self) -> Array:
        """Of 0 to k contrasts that the order leaves free, if equality holds."""
        if self.why_no_mixture:
            return np.full(self.size + 1, np.nan)
        weights = chi_bar_weights(self.covariance)[: self.size + 1]
        return np.pad(weights, (0, self.size + 1 - len(weights)))

    @property
    def expected_n_binding(self) -> float:
        """The mean number of dimensions that the order takes away under equality."""
        return self._df - float(self.weights @ np.arange(self.size + 1))

    @property
    def _df(self) -> int:
        """The number of independent contrasts."""
        if self.equality is None:
            return self.size
        return self.equality.df_nominal - self.fit.df_nominal

    @property
    def forces_equality(self) -> bool:
        """Whether no table near the equality fit meets every inequality strictly."""
        if len(self.covariance) < self.size and not self.fit.has_zeros:
            return True
        roots = map(correlation_root, linked_groups(self.covariance))
        return any(root.shape[1] < len(root) and not receding_rows(-root).all() for root in roots)

    def against_equality(self, name: str = "likelihood_ratio") -> ChiSquareTest:
        """The test of equality within the order. The df are the most that the mixture can have."""
        if self.equality is None:
            return ChiSquareTest(math.nan, math.nan, self.size)
        statistic = CONDITIONAL_STATISTICS[name](self.fit, self.equality)
        pvalue = chi_bar_pvalue(statistic, self.weights, np.arange(self.size + 1))
        return ChiSquareTest(statistic, pvalue, self._df)

    def is_equality(self, other: Fit) -> bool:
        """Whether another fit to the same data is the equality fit, however it was stated."""
        check_nested(self.fit, other)
        if self.equality is None or other.is_ordered or other.df_model != self.equality.df_model:
            return False
        return abs(log_likelihood(other) - log_likelihood(self.equality)) <= self._llf_tolerance

    @property
    def _llf_tolerance(self) -> float:
        return rounding_of_likelihood(self.fit.data.total)

    def pvalue_of_fit(self, statistic: float) -> float:
        """The p-value of a test against the saturated model."""
        if self.equality is None:
            return math.nan
        return self._pvalue(statistic, self.equality.df_resid)

    def within(self, wider: Fit, name: str = "likelihood_ratio") -> ChiSquareTest:
        """The test of the ordered model within a wider one, which must leave the contrasts free."""
        check_nested(wider, self.fit)
        statistic = CONDITIONAL_STATISTICS[name](wider, self.fit)
        if self.equality is None:
            return ChiSquareTest(statistic, math.nan, self.size)
        df = df_between(wider, self.equality)
        return ChiSquareTest(statistic, self._pvalue(statistic, df), df)

    def within_rest(self) -> ChiSquareTest:
        """The test of the inequalities, given the rest of the hypothesis."""
        statement = replace(self.fit.statement, hypothesis=self.fit.hypothesis)
        return self.within(self.fit.refit(self.fit.data, statement))

    def _pvalue(self, statistic: float, equality_df: int) -> float:
        """Each contrast that is left free takes one from the df that equality would have."""
        dfs = float(equality_df) - np.arange(self.size + 1)
        return chi_bar_pvalue(statistic, self.weights, dfs)


def _at_equality(hypothesis: Hypothesis) -> Hypothesis:
    """The hypothesis with each inequality made an equation."""

    def equal(block: Block) -> Block:
        if block.lower is None:
            return block
        return replace(block, design=block.design[:, :0], offset=block.lower, lower=None)

    return replace(
        hypothesis, engine=hypothesis.engine.linear, blocks=tuple(map(equal, hypothesis.blocks))
    )


def _lower_bounds(hypothesis: Hypothesis) -> Array:
    """The least value of each of the hypothesis's parameters; minus infinity for a free one."""
    n_joint = 0 if hypothesis.joint is None else hypothesis.joint.n_params
    bounds = [
        np.full(block.design.shape[1], -np.inf) if block.lower is None else block.lower
        for block in hypothesis.blocks
    ]
    return np.concatenate([np.full(n_joint, -np.inf), *bounds])
