"""The parts of a hypothesis that have a nonlinear predictor, each with what it predicts."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from skcat._cells.counts import Counts
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import Piece
from skcat._nonlinear.linearised import LinearisedPredictor
from skcat._nonlinear.newton import (
    DIVERGENT_MAGNITUDE,
    PredictorFit,
    fit_predictor,
    fully_classified,
    support_of,
)
from skcat._nonlinear.predictor import AdditivePredictor, Response
from skcat._numerics.settings import Settings
from skcat._typing import Array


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
        """Finite fits of the predictor, with its rows taken for independent. Best first."""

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
        stacked = [available_cases(counts, Margins(strata, (axes,))) for axes in self.margins.axes]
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
        component = Piece(self.margins, self.predictor.linear_design, self._allowed)
        if linear.inner.allows_zeros(linear.params):
            support = support_of(self.predictor, component, positive)
        else:
            support = facial_set(component, positive)
        return bool(support[~positive].any())


def submodels_of(hypothesis: Hypothesis) -> list[Submodel]:
    joint = hypothesis.joint
    predictors = [joint.predictor if isinstance(joint, Piece) else None]
    predictors += [block.predictor for block in hypothesis.blocks]
    return [
        LogCountSubmodel(hypothesis, number, cast(AdditivePredictor, predictor))
        for number, predictor in enumerate(predictors)
        if predictor is not None
    ]


def available_cases(counts: Counts, margin: Margins) -> Array:
    """One margin, from the rows that have no gap in it."""
    (axes,) = margin.axes
    return margin.tabulate(counts.select((counts.codes[:, list(axes)] >= 0).all(axis=1)))
