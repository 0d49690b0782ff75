"""Equality of marginal distributions, or of any measure of them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts.marginal_statement import compared_in, stack_measure, state_marginal
from skcat._inference.statement import Statement
from skcat._table import TableData
from skcat._typing import Axes
from skcat.measures._binding import MeasureLike


@dataclass(repr=False, eq=False)
class MarginalHomogeneity(ConstraintFitter):
    """Some margins have the same distribution, or the same value of a measure.

    The parameters are the common value, in each stratum.

    Parameters
    ----------
    margins : list or "pairs", optional
        Two or more variables, or tuples of them. By default every variable outside the strata.
    measure : str, measure or callable, default="probabilities"
        A name, an object from `skcat.measures`, or a function of a margin's probability array.
    **shared
        The keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity
    >>> from skcat.datasets import load_politics
    >>> tables = [("vote_feb", "vote_mar"), ("pm_feb", "pm_mar")]
    >>> model = MarginalHomogeneity(tables, measure="gamma").fit(load_politics())
    >>> round(model.results_.deviance, 4), model.results_.params.round(4).to_dict()
    (1.7346, {'gamma': 0.8408})
    """

    margins: Any = None
    _: KW_ONLY
    measure: MeasureLike = "probabilities"

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        return compared_in(data, strata, self.margins, self.measure)

    def _state(self, study: Study) -> Statement:
        stack = stack_measure(study, self.margins, self.measure)
        if len(stack.margins) < 2:
            raise ValueError(
                f"Homogeneity compares two or more margins, but there is only "
                f"{stack.margin_names[0]!r}. To compare strata, use MarginalModel "
                "with a formula."
            )
        return state_marginal(stack)
