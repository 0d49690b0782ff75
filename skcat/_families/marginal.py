"""Linear models for any measure of any margins."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts.marginal_statement import compared_in, stack_measure, state_marginal
from skcat._inference.statement import Statement
from skcat._table import TableData
from skcat._typing import Axes, Coding, MeasureLink
from skcat.measures._binding import MeasureLike


@dataclass(repr=False, eq=False)
class MarginalModel(ConstraintFitter):
    """link(measure of the margins) = design β + offset (Bergsma 1997).

    The measures are stacked by stratum, then margin, then component.

    Parameters
    ----------
    margins : list or "pairs", optional
        Variables, or tuples of them. By default each variable in turn, or the table's pair for
        a measure of two variables.
    measure : str, measure or callable, default="probabilities"
        A name, an object from `skcat.measures`, or a function of a margin's probability array.
    link : {"identity", "log", "logit", "probit", "log_hyperbolic"}, default="identity"
        The scale on which the measure is linear.
    formula : str, optional
        In ``level`` (the component), ``margin``, the strata and the covariates. By default the
        measure is equal across margins within each stratum; ``"0"`` fixes it at `offset`.
    covariates : dict, optional
        Maps a name to one value for each margin. Numeric ones are slopes.
    coding : {"dummy", "effect"}, default="dummy"
        Contrasts with the first category, or with the mean of all.
    design : matrix, optional
        In place of a formula: a row for each stacked value.
    offset : float or array, optional
        Added to the linear predictor.
    **shared
        The keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import MarginalModel
    >>> from skcat.datasets import load_symbolism
    >>> model = MarginalModel(measure="mean", formula="group + margin", strata="group")
    >>> model.fit(load_symbolism()).results_.df_resid
    2
    """

    margins: Any = None
    _: KW_ONLY
    measure: MeasureLike = "probabilities"
    link: MeasureLink = "identity"
    formula: str | None = None
    covariates: Any = None
    coding: Coding = "dummy"
    design: Any = None
    offset: Any = None

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        return compared_in(data, strata, self.margins, self.measure)

    def _state(self, study: Study) -> Statement:
        stack = stack_measure(study, self.margins, self.measure, self.link)
        return state_marginal(
            stack, self.link, self.formula, self.covariates, self.coding, self.design, self.offset
        )
