"""The parts of a hypothesis that have a nonlinear predictor, each with what it predicts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.compiled.constraints import Constraints, constraints_of
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._nonlinear.linearised import LinearisedPredictor
from skcat._nonlinear.newton import (
    DIVERGENT_MAGNITUDE,
    PredictorFit,
    fit_least_squares,
    fit_predictor,
    fully_classified,
    support_of,
)
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._numerics.linear_algebra import times
from skcat._numerics.settings import Settings
from skcat._typing import Array, Axes

# No value of a measure is given less than this share of their mean variance.
_LEAST_VARIANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Submodel(ABC):
    """`number` is 0 for the joint part of `hypothesis`, and counts its blocks from 1."""

    hypothesis: Hypothesis
    number: int
    predictor: AdditivePredictor

    @abstractmethod
    def response(self, table: Distribution) -> Response:
        """What the predictor would have to equal in this table."""

    @abstractmethod
    def fits_alone(self, counts: Counts, settings: Settings) -> list[PredictorFit]:
        """Fits of this predictor alone, as if its rows were independent. Best first."""

    @abstractmethod
    def diverges(self, linear: LinearisedPredictor, converged: bool) -> bool:
        """Whether a fit that stopped at `linear` needs infinite parameters in a nonlinear term."""


class LogCountSubmodel(Submodel):
    """A predictor of the log counts in the whole table, or in some of its margins."""

    @cached_property
    def margins(self) -> Margins:
        if self.number == 0:
            return self.hypothesis.whole.space
        block = self.hypothesis.blocks[self.number - 1]
        return Margins(Strata.none(self.hypothesis.shape), block.margins)

    def _select(self, stacked: Array) -> Array:
        """The predictor's rows, from the stacked cells of `margins`."""
        matrix = self.hypothesis.blocks[self.number - 1].matrix if self.number else None
        return stacked if matrix is None else matrix @ stacked

    def response(self, table: Distribution) -> Response:
        return Response.of_counts(self._select(table.margins(self.margins)))

    @cached_property
    def _allowed(self) -> Array:
        """The cells that are not structural zeros, in a stratum that has individuals."""
        return self.response(self.hypothesis.uniform_table).support

    def fits_alone(self, counts: Counts, settings: Settings) -> list[PredictorFit]:
        strata = self.margins.strata
        stacked = [
            Margins(strata, (axes,)).tabulate(available_cases(counts, axes))
            for axes in self.margins.axes
        ]
        observed = self._select(np.concatenate(stacked))
        half = min(counts.values.min(), counts.values.sum() / self._allowed.sum()) / 2
        # A fit that diverges is made again with no cell empty.
        for added in (half * counts.has_gaps, half):
            data = fully_classified(self.margins, observed + added * self._allowed)
            fits = fit_predictor(self.predictor, self._allowed, data, settings)
            if fits[0].converged:
                break
        return fits

    def diverges(self, linear: LinearisedPredictor, converged: bool) -> bool:
        if not converged and self.predictor.magnitude(linear.params) > DIVERGENT_MAGNITUDE:
            return True
        positive = linear.response.support
        component = LoglinearComponent(self.margins, self.predictor.linear_design, self._allowed)
        if linear.inner.allows_zeros(linear.params):
            support = support_of(self.predictor, component, positive)
        else:
            support = facial_set(component, positive)
        return bool(support[~positive].any())


class MeasurePredictor(AdditivePredictor):
    """A predictor of a block's measure, and not of log counts."""


class MeasureSubmodel(Submodel):
    """A predictor of the link of a measure, in every stratum and margin of a block."""

    @cached_property
    def _constraints(self) -> Constraints:
        """The block alone, compiled for its values. Structural zeros would void some of them."""
        block = self.hypothesis.blocks[self.number - 1]
        block = replace(block, design=block.design[:, :0], predictor=None)
        saturated = self.hypothesis.saturated()
        return constraints_of(replace(saturated, zeros=saturated.zeros[:0], blocks=(block,)))

    def _response_at(self, margins: Array) -> Response:
        """The weights are the inverse variances under Poisson sampling, by the delta method."""
        constraints = self._constraints
        equations = constraints.blocks[0]
        features = constraints.to_features(margins)
        with np.errstate(all="ignore"):
            values = equations.values(features)
            sizes = np.abs(features).reshape(constraints.n_batches, -1)
            variances = times(equations.jacobian(features) ** 2, sizes).ravel()
        is_finite = np.isfinite(values)
        values = np.where(is_finite, values, 0.0)
        least = _LEAST_VARIANCE * variances.mean() or 1.0
        scale = max(float(np.abs(values).max()), 1.0)
        return Response(values, is_finite / np.maximum(variances, least), scale)

    def response(self, table: Distribution) -> Response:
        return self._response_at(table.margins(self._constraints.margins))

    def fits_alone(self, counts: Counts, settings: Settings) -> list[PredictorFit]:
        """Least squares on the observed measure, with half an individual added to each cell."""
        stacked = self._constraints.margins
        uniform = self.hypothesis.uniform_table
        batch_totals = uniform.margins(Margins(stacked.strata, ((),)))[:, None]
        margins = []
        for axes in stacked.axes:
            margin = Margins(stacked.strata, (axes,))
            rows = available_cases(counts, axes)
            observed = margin.tabulate(rows).reshape(len(batch_totals), -1)
            totals = stacked.strata.totals(rows)[:, None]
            added = np.minimum(margin.width, batch_totals) / 2
            shares = uniform.margins(margin).reshape(observed.shape) / batch_totals
            margins.append((observed + added * shares) * batch_totals / (totals + added))
        response = self._response_at(np.hstack(margins).ravel())
        return fit_least_squares(self.predictor, response, settings)

    def diverges(self, linear: LinearisedPredictor, converged: bool) -> bool:
        """Whether infinite values of the measure take more parameters than the linear ones."""
        lost = self.predictor.rank - linear.inner.rank
        return lost > self.predictor.linear_rank - linear.inner.linear_rank


def submodels_of(hypothesis: Hypothesis) -> list[Submodel]:
    joint = hypothesis.joint
    predictors = [joint.predictor if isinstance(joint, LoglinearComponent) else None]
    predictors += [block.predictor for block in hypothesis.blocks]
    return [
        (MeasureSubmodel if isinstance(predictor, MeasurePredictor) else LogCountSubmodel)(
            hypothesis, number, cast(AdditivePredictor, predictor)
        )
        for number, predictor in enumerate(predictors)
        if predictor is not None
    ]


def available_cases(counts: Counts, axes: Axes) -> Counts:
    """The rows that have no gap in a margin."""
    return counts.select((counts.codes[:, list(axes)] >= 0).all(axis=1))
