"""Models in which a measure rises, falls or keeps its sign."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
from scipy import sparse

from skcat._checks import check_choice
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts.marginal_design import StackedMeasure
from skcat._families.parts.marginal_statement import (
    compared_in,
    describe_levels,
    describe_measure,
    stack_measure,
)
from skcat._inference.statement import Labels, Statement
from skcat._ordered import contrasts as order_contrasts
from skcat._ordered.contrasts import Order
from skcat._ordered.engine import OrderedEngine
from skcat._ordered.results import OrderRestrictedResults
from skcat._table import TableData
from skcat._typing import Axes, MeasureLink
from skcat.measures._binding import MeasureLike
from skcat.measures._margins import MeasureSpec

Direction = Literal["increasing", "decreasing", "positive", "negative"]


@dataclass(repr=False, eq=False)
class OrderRestrictedModel(ConstraintFitter):
    """A measure of the margins follows an order: contrasts @ link(measure) ≥ offset.

    No order is strict, so equal values meet it. The parameters are the fitted contrasts, signed
    so that the order bounds them from below. The results are `OrderRestrictedResults`.

    Parameters
    ----------
    margins : list, optional
        Variables, or tuples of them, in order. By default each variable in turn, or the table's
        pair for a measure of two variables.
    measure : str, measure or callable, default="mean"
        A name, an object from `skcat.measures`, or a function of a margin's probability array.
    link : {"identity", "log", "logit", "probit", "log_hyperbolic"}, default="identity"
        The scale of the contrasts and the offset.
    order : {"increasing", "decreasing", "positive", "negative"}, default="increasing"
        The first two order each component of the measure along the margins, or along `across`.
        The others say that each is at least, or at most, `offset`.
    across : variable, optional
        One of the `strata`. The order runs along its categories, for each margin and within each
        combination of the other strata.
    contrasts : matrix, optional
        In place of `order`: a row for each inequality, and a column for each value of the
        measure, stacked by stratum, then margin, then component. A frame's index names the rows.
    offset : float or array, default=0.0
        The bound, or one for each inequality. For a rise or a fall it is the least step.
    **shared
        The keyword parameters of `ConstraintFitter`. The `method` must be ``"ml"``.

    Examples
    --------
    >>> from skcat import OrderRestrictedModel
    >>> from skcat.datasets import load_malformation
    >>> model = OrderRestrictedModel(across="drinks", strata="drinks").fit(load_malformation())
    >>> round(model.results_.order_test.pvalue, 4), model.results_.active.tolist()
    (0.0428, [True, False, False, False])
    """

    margins: Any = None
    _: KW_ONLY
    measure: MeasureLike = "mean"
    link: MeasureLink = "identity"
    order: Direction = "increasing"
    across: Any = None
    contrasts: Any = None
    offset: Any = 0.0

    if TYPE_CHECKING:
        results_: OrderRestrictedResults = field(init=False)

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        return compared_in(data, strata, self.margins, self.measure)

    def _state(self, study: Study) -> Statement:
        self._check_arguments(study)
        stack = stack_measure(study, self.margins, self.measure, self.link)
        order = self._order(stack)
        size = len(order.names)
        free = stack.block(self.link, sparse.eye_array(size, format="csc"), np.zeros(size))
        block = replace(free, contrasts=order.contrasts, lower=order.lower)
        measure = describe_measure(stack, self.link)
        description = f"{measure} {order.description}.{describe_levels(stack)}"
        spec = MeasureSpec(stack.measure, stack.margins, self.link)
        hypothesis = replace(study.saturated, engine=OrderedEngine(), blocks=(block,))
        return Statement(hypothesis, description, Labels.of(order.names), (spec,))

    def _check_arguments(self, study: Study) -> None:
        check_choice("order", self.order, get_args(Direction))
        if study.method != "ml":
            raise ValueError(
                f'An order is fitted and tested by the likelihood, so method="{study.method}" '
                'does not apply. Use method="ml".'
            )
        study.data.design.check("order")
        if self.contrasts is not None and (self.order != "increasing" or self.across is not None):
            raise ValueError(
                "contrasts state the whole order, as contrasts @ measure ≥ offset. Leave out "
                "order and across, and negate any row that should be at most its offset."
            )
        if self.across is not None and self.order in ("positive", "negative"):
            raise ValueError(
                f'order="{self.order}" compares each value with the offset, and runs along '
                'nothing. Leave out across, or use order="increasing" or "decreasing".'
            )

    def _order(self, stack: StackedMeasure) -> Order:
        if self.contrasts is not None:
            return order_contrasts.given(stack, self.contrasts, self.offset)
        if self.order in ("positive", "negative"):
            return order_contrasts.signs(stack, self.order == "positive", self.offset)
        rises = self.order == "increasing"
        if self.across is None:
            return order_contrasts.along_margins(stack, rises, self.offset)
        return order_contrasts.across_strata(stack, self.across, rises, self.offset)
