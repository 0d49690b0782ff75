"""The probabilities of some rows and of their classes, and how certain those are."""

from typing import NamedTuple, cast

import numpy as np
from scipy import special

from skcat._cells.tree.summed_out import with_gaps
from skcat._inference.fit import Fit
from skcat._latent.augmented import plain_asymptotics
from skcat._latent.covariates import CovariatePatterns, patterns_of
from skcat._latent.e_steps import e_step_for
from skcat._latent.network import Network
from skcat._table.reading.new_rows import NewRows
from skcat._table.rows import MISSING
from skcat._typing import Array, Axes

# A probability of zero counts as this, so that a row which no class can give goes to the nearest.
_ALMOST_ZERO = 1e-20


class FittedRows(NamedTuple):
    """Rows to classify or score, with the fitted network and its `probabilities`."""

    network: Network
    probabilities: Array
    latent: Axes
    codes: Array
    # False for a row that lacks a covariate.
    has_covariates: Array

    @classmethod
    def of(cls, fit: Fit, codes: Array) -> "FittedRows":
        """Rows in the fit's variables. One in a new stratum has the overall class sizes."""
        asymptotics = plain_asymptotics(fit)
        hypothesis = asymptotics.hypothesis
        codes = hypothesis.widen(codes)
        is_new = hypothesis.strata.locate(np.maximum(codes, 0)) < 0
        for axis in hypothesis.strata.axes:
            codes[is_new, axis] = MISSING
        has_covariates = np.ones(len(codes), dtype=bool)
        latent = hypothesis.latent_axes
        return cls(hypothesis.network, asymptotics.probabilities, latent, codes, has_covariates)

    @classmethod
    def with_covariates(cls, fit: Fit, patterns: CovariatePatterns, rows: NewRows) -> "FittedRows":
        """Each row is its own covariate pattern. If it lacks a covariate, it has average sizes."""
        asymptotics = plain_asymptotics(fit)
        network = asymptotics.hypothesis.network
        has_covariates, matrix = patterns.design_of(rows.columns, rows.codes)
        n_rows = len(has_covariates)
        shape = (*network.shape[: patterns.axis], n_rows, *network.shape[patterns.axis + 1 :])
        predicted = [
            factor.for_new_rows(
                asymptotics.probabilities[network.cells(number)], shape, has_covariates, matrix
            )
            for number, factor in enumerate(network.factors)
            if not factor.is_fixed
        ]
        factors, parts = zip(*predicted, strict=True)
        codes = np.column_stack([rows.codes[:, patterns.kept], np.arange(n_rows)])
        return cls(
            Network(shape, factors, network.states),
            np.concatenate(parts),
            asymptotics.hypothesis.latent_axes,
            with_gaps(codes, len(shape)),
            has_covariates,
        )

    def without(self, axes: list[int]) -> "FittedRows":
        """The rows with gaps in these variables."""
        codes = self.codes.copy()
        codes[:, axes] = MISSING
        return self._replace(codes=codes)

    def class_probabilities(self) -> Array:
        """An array (latent variable, row, class), with 0 for the classes that a variable lacks."""
        e_step = e_step_for(self.network, np.maximum(self.codes, MISSING))
        return e_step.posterior(np.maximum(self.probabilities, _ALMOST_ZERO), self.latent)

    def log_probabilities(self) -> Array:
        """The log probability of each row, which is −∞ if it has an unknown label."""
        e_step = e_step_for(self.network, np.maximum(self.codes, MISSING))
        logs = e_step.log_probabilities(self.probabilities)
        return np.where((self.codes < MISSING).any(axis=1), -np.inf, logs)


def at_patterns_of(target: Fit, source: Fit) -> Array:
    """The probabilities of the `source` fit at the covariate patterns of the `target`.

    The two are fits of one model, to data such as two imputations, whose patterns may differ.
    """
    matrix = cast(CovariatePatterns, patterns_of(target.data)).matrix
    has_covariates = np.ones(len(matrix), dtype=bool)
    network = plain_asymptotics(target).hypothesis.network
    probabilities = plain_asymptotics(target).probabilities.copy()
    fitted = plain_asymptotics(source)
    for number, factor in enumerate(fitted.hypothesis.network.factors):
        if not factor.is_fixed:
            own = fitted.probabilities[fitted.hypothesis.network.cells(number)]
            _, predicted = factor.for_new_rows(own, network.shape, has_covariates, matrix)
            probabilities[network.cells(number)] = predicted
    return probabilities


def relative_entropy(fit: Fit) -> float:
    """One less the entropy of the rows' classes, as a share of the most that it could be
    (Ramaswamy, DeSarbo, Reibstein and Robinson 1993)."""
    asymptotics = plain_asymptotics(fit)
    rows = asymptotics.rows
    probabilities = rows.posterior(asymptotics.probabilities, asymptotics.hypothesis.latent_axes)
    entropy = np.average(special.entr(probabilities).sum(axis=(0, 2)), weights=rows.weights)
    most = np.log(fit.hypothesis.latent_sizes).sum()
    return float(1 - entropy / most) if most else np.nan
