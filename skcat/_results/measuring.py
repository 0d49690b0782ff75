"""Any measure of any margins of a fit, with its covariance by the delta method."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.moments.margin import MomentMargin, margin_size
from skcat._cells.strata import Strata
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.restrictions import MeasureEquations
from skcat._inference.asymptotics import Asymptotics
from skcat._inference.covariance import Forms, TableCovariance
from skcat._inference.fit import Fit
from skcat._inference.nested import check_nested
from skcat._inference.residuals import adjusted_residuals
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.inversion import InvertibleTests
from skcat._numerics.linear_algebra import block_diagonal, times
from skcat._results import intervals
from skcat._results.intervals import Interval
from skcat._table import TableData, align, check_crossings
from skcat._typing import Array, Axes
from skcat._warn import warn
from skcat.exceptions import DataWarning
from skcat.measures._binding import BoundMeasure, as_measure, invert_link
from skcat.measures._functions import Function, on_some_cells
from skcat.measures._input_checks import warn_of_clashing_orders, warn_of_miscoded_ratings
from skcat.measures._margins import (
    MeasureSpec,
    bind_margins,
    find_margins,
    margin_name,
    moments_in,
    places_in,
    uses_moments,
)
from skcat.measures._ridits import on_ridits


def choose_spec(fit: Fit, measure: Any, margins: Any) -> MeasureSpec:
    """The measure and margins to report. None stands for the model's own, where those suit."""
    own = fit.statement.measures[0] if fit.statement.measures else None
    if measure is None and margins is None and own is not None:
        return own
    own = None if own is None or own.pooled else own
    chosen = as_measure(measure if measure is not None else own.measure if own else "probabilities")
    strata = fit.hypothesis.strata.axes
    if margins is None and own and all(chosen.arity in (None, len(axes)) for axes in own.margins):
        return MeasureSpec(chosen, own.margins)
    found = find_margins(fit.data, margins, chosen, strata)
    if measure is None and any(chosen.arity not in (None, len(axes)) for axes in found):
        chosen = as_measure("probabilities")
    return MeasureSpec(chosen, found, pooled=any(axis in strata for axes in found for axis in axes))


class Measurement:
    """One measure of a fit. Its values are stacked by stratum, then margin, then component."""

    def __init__(self, fit: Fit, spec: MeasureSpec) -> None:
        fit = fit.for_whole_strata() if spec.pooled else fit
        self._fit = fit
        self._spec = spec
        hypothesis = fit.hypothesis
        strata = Strata.none(hypothesis.shape) if spec.pooled else hypothesis.strata
        listed = (a for a in spec.margins if not uses_moments(fit.data, a, spec.measure))
        size = Margins(strata, tuple(listed)).size
        MATRIX_ENTRIES.check(size, "This measure", "Use smaller margins.")
        check_crossings(fit.data, spec.margins)
        self._aligned = align(fit.data, spec.margins if spec.measure.compares else ())
        self._totals = hypothesis.totals.sum(keepdims=True) if spec.pooled else hypothesis.totals
        self._bounds = self._bind("identity")
        self._margins = Margins(strata, tuple(map(self._argument, spec.margins, self._bounds)))
        self._unidentified: dict[TableCovariance, Array] = {}
        if spec not in fit.statement.measures:
            warn_of_clashing_orders(self._aligned, spec)
            warn_of_miscoded_ratings(self._aligned, spec, self._bounds)

    def _bind(self, link: str) -> list[BoundMeasure]:
        fit = self._fit
        spec = self._spec
        poisson = fit.hypothesis.poisson
        return bind_margins(self._aligned, spec.margins, spec.measure, link, poisson, fit.scores)

    def _argument(self, axes: Axes, bound: BoundMeasure) -> Axes:
        """A margin as its measure takes it: by its cells, or by its moments."""
        if bound.moments is None:
            return axes
        return MomentMargin.of(axes, moments_in(self._aligned, self._fit.data, axes, bound.moments))

    def _places(self, margin: Axes) -> Array:
        """Where each of the fit's own cells lies in an aligned margin. Moments stay in place."""
        if isinstance(margin, MomentMargin):
            return np.arange(margin.moments.size)
        return places_in(self._aligned, self._fit.data, margin)

    def _tables(self, table: Distribution) -> list[Array]:
        """Each aligned margin of a table, with a row for each stratum."""
        stacked = table.margins(self._margins)
        tables = []
        for number, axes in enumerate(self._margins.axes):
            tables.append(np.zeros((len(self._totals), margin_size(self._aligned.shape, axes))))
            tables[-1][:, self._places(axes)] = stacked[self._margins.positions(number)]
        return tables

    def _evaluate(
        self, table: Distribution, link: str = "identity", jacobian: bool = False
    ) -> Array:
        """The measure in batches, or its Jacobian with respect to the margins' cells."""
        bounds = self._bounds if link == "identity" else self._bind(link)
        places = [self._places(axes) for axes in self._margins.axes]
        tables = self._tables(table)
        if (joint := self._on_ridits(bounds, link)) is None:
            result = self._evaluate_separately(bounds, tables, places, jacobian)
        else:
            result = _evaluate_jointly(joint, tables, places, jacobian)
        return np.where(np.isfinite(result), result, 0.0) if jacobian else result

    def _on_ridits(self, bounds: list[BoundMeasure], link: str) -> Function | None:
        """The measure as one function of all the margins, if its scores are their ridits."""
        axes = self._margins.axes
        scores = self._fit.scores
        n_strata = len(self._totals)
        return on_ridits(self._aligned, axes, self._spec.measure, bounds, link, scores, n_strata)

    def _evaluate_separately(
        self, bounds: list[BoundMeasure], tables: list[Array], places: list[Array], jacobian: bool
    ) -> Array:
        """A batch for each stratum. `places` are the fit's own cells in the aligned `tables`."""
        margins = self._margins
        height = sum(bound.function.size for bound in bounds)
        shape = (len(self._totals), height, *([margins.width] if jacobian else []))
        MATRIX_ENTRIES.check(int(np.prod(shape)), "This measure", "Use fewer or smaller margins.")
        result = np.zeros(shape)
        row = 0
        for number, (bound, cells, own) in enumerate(zip(bounds, tables, places, strict=True)):
            scale = 1.0 if bound.on_counts else 1 / self._totals[:, None]
            rows = slice(row, row + bound.function.size)
            row = rows.stop
            if jacobian:
                derivatives = bound.function.jacobian(cells * scale)[:, :, own]
                columns = slice(margins.starts[number], margins.starts[number + 1])
                result[:, rows, columns] = derivatives * np.expand_dims(scale, -1)
            else:
                result[:, rows] = bound.function.value(cells * scale)
        return result

    def _estimate_in(self, fit: Fit) -> Array:
        """The fitted measure. After one linear step it is linearised too, to meet the model."""
        if fit.solution.step is None:
            return self._evaluate(fit.fitted).ravel()
        link = self._spec.link
        shift = fit.fitted.margins(self._margins) - fit.point.margins(self._margins)
        jacobian = self._evaluate(fit.point, link, jacobian=True)
        change = times(jacobian, shift.reshape(len(jacobian), -1))
        return invert_link(link, self._evaluate(fit.point, link) + change).ravel()

    @cached_property
    def fitted(self) -> Array:
        return self._estimate_in(self._fit)

    @cached_property
    def observed(self) -> Array:
        if not self._fit.likelihood.has_saturated:
            return np.full(len(self.fitted), np.nan)
        return self._evaluate(self._fit.reference).ravel()

    def _forms_at(self, table: Distribution) -> Forms:
        """The measure's Jacobian at a table."""
        if table is self._fit.point:
            return self._forms
        return Forms(self._margins, block_diagonal(self._evaluate(table, jacobian=True)))

    @cached_property
    def _forms(self) -> Forms:
        return Forms(self._margins, block_diagonal(self._evaluate(self._fit.point, jacobian=True)))

    def _is_unidentified(self, asymptotics: Asymptotics, covariance: TableCovariance) -> Array:
        if covariance not in self._unidentified:
            forms = self._forms_at(asymptotics.point)
            self._unidentified[covariance] = asymptotics.is_unidentified(forms, covariance)
        return self._unidentified[covariance]

    @property
    def _fitted_is_unidentified(self) -> Array:
        return self._is_unidentified(self._fit.asymptotics, self._fit.covariance)

    @cached_property
    def _observed_is_unidentified(self) -> Array:
        """This is judged at the saturated fit, whatever the model."""
        if self._fit.likelihood.has_saturated:
            asymptotics = self._fit.unconstrained
            if self._fit.reference is asymptotics.point and asymptotics.may_be_unidentified:
                return self._is_unidentified(asymptotics, asymptotics.covariance)
        return np.zeros(len(self.observed), dtype=bool)

    def _nan_if_no_variance(self, asymptotics: Asymptotics, covariance: TableCovariance) -> Array:
        """A factor for each value: 1, or NaN if it is infinite, unidentified or under an order."""
        defined = np.isfinite(self.fitted) & ~self._is_unidentified(asymptotics, covariance)
        return np.where(defined & (not self._fit.is_ordered), 1.0, np.nan)

    def _variances(self, asymptotics: Asymptotics, covariance: TableCovariance) -> Array:
        variances = covariance.of(self._forms_at(asymptotics.point)).diagonal()
        return variances * self._nan_if_no_variance(asymptotics, covariance)

    def covariance(self) -> pd.DataFrame:
        mask = self._nan_if_no_variance(self._fit.asymptotics, self._fit.covariance)
        matrix = self._fit.covariance.of(self._forms).matrix() * np.outer(mask, mask)
        return pd.DataFrame(matrix, index=self.index, columns=self.index)

    @property
    def residuals_warning(self) -> str:
        """A warning about the residuals from the saturated fit, or empty text."""
        if not (is_curved := self._residuals_from_saturated[1]).any():
            return ""
        return (
            f"The model nearly reproduces {self._spec.measure.name}, so these adjusted residuals "
            "are not standard normal, and do not measure the fit: "
            f"{intervals.name_rows(self.index, is_curved)}. The other columns are valid."
        )

    def warn_if_unidentified(self, with_observed: bool) -> None:
        is_unidentified = self._observed_is_unidentified & with_observed
        is_unidentified = is_unidentified | self._fitted_is_unidentified
        if is_unidentified.any():
            warn(
                f"The gaps leave {self._spec.measure.name} unidentified, over a range wider than "
                "its standard error, so the observed or the fitted value is NaN for: "
                f"{intervals.name_rows(self.index, is_unidentified)}. Some combinations of "
                "answers occur in no complete case. Only a model that relates their missing "
                "answers to those of other individuals can give a value.",
                DataWarning,
            )

    def _raw_residuals(self, reference: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return reference - self.fitted

    @cached_property
    def _residuals_from_saturated(self) -> tuple[Array, Array]:
        """The adjusted residuals, and which of them are dominated by the measure's curvature."""
        fit = self._fit
        raw = self._raw_residuals(self.observed)
        if not fit.likelihood.has_saturated:
            return raw, np.zeros(len(raw), dtype=bool)
        shift = fit.reference.margins(self._margins) - fit.fitted.margins(self._margins)
        curvature = raw - self._forms.weights @ shift
        return adjusted_residuals(fit, raw, self._variances, curvature=curvature)

    def _residuals_from_wider(self, against: Fit) -> Array:
        fit = self._fit
        check_nested(against, fit)
        if against.is_ordered:
            raise ValueError(
                "Residuals from an order-restricted fit are not normal, so it cannot be against=."
            )
        if against.data.labels != fit.data.labels or against.data.names != fit.data.names:
            raise ValueError(
                "Conditional residuals need both models to have the same variables and "
                "categories, in the same order. Give both the same categories=."
            )
        reference = self._estimate_in(against.for_whole_strata() if self._spec.pooled else against)
        raw = self._raw_residuals(reference)
        return adjusted_residuals(fit, raw, self._variances, against.hypothesis)[0]

    def frame(self, against: Fit | None = None) -> pd.DataFrame:
        fit = self._fit
        residuals = (
            self._residuals_from_saturated[0]
            if against is None
            else self._residuals_from_wider(against)
        )
        columns = {
            "observed": np.where(self._observed_is_unidentified, np.nan, self.observed),
            "fitted": np.where(self._fitted_is_unidentified, np.nan, self.fitted),
            "se": np.sqrt(self._variances(fit.asymptotics, fit.covariance)),
            "resid_adjusted": residuals,
        }
        return pd.DataFrame(columns, index=self.index)

    def quantiles(self, alpha: float) -> Array | float:
        """The critical values. A saturated model estimates each stratum alone, on its own df."""
        fit = self._fit
        reference = fit.asymptotics.reference
        quantile = reference.quantile(alpha)
        if np.isinf(reference.df) or fit.df_nominal:
            return quantile
        by_stratum = intervals.stratum_quantiles(fit.data, self._margins.strata, alpha)
        return np.repeat(by_stratum, len(self.index) // len(by_stratum))

    def estimates(self, alpha: float, interval: Interval) -> pd.DataFrame:
        """The fitted measure, with its limits."""
        fit = self._fit
        quantile = self.quantiles(alpha)
        values = np.where(self._fitted_is_unidentified, np.nan, self.fitted)
        variances = self._variances(fit.asymptotics, fit.covariance)
        tests = None if interval == "wald" else self._tests(values, variances, interval)
        frame = intervals.estimate_frame(
            self._spec.measure, values, np.sqrt(variances), quantile, self.index, tests
        )
        self.warn_if_unidentified(with_observed=False)
        if tests is None:
            ranges = intervals.stacked_ranges(self._bounds, len(values))
            is_small = self._has_small_counts(variances)
            remedy = intervals.small_count_remedy(fit)
            intervals.warn_of_wald_intervals(frame, ranges, is_small, remedy)
        return intervals.marked_with_df(frame, fit.asymptotics.reference.df)

    def _has_small_counts(self, variances: Array) -> Array:
        tables = self._tables(self._fit.point)
        sizes = np.cumsum([bound.function.size for bound in self._bounds])
        by_margin = np.split(variances.reshape(len(self._totals), -1), sizes[:-1], axis=1)
        flags = map(intervals.has_small_effective_counts, self._bounds, tables, by_margin)
        return np.hstack(list(flags)).ravel()

    def _tests(self, values: Array, variances: Array, interval: Interval) -> InvertibleTests:
        """Tests, within the model, that each of the measure's `values` is some other number."""
        fit = self._fit
        simple = fit.without_design
        smoothed = map(intervals.smoothed_estimates, self._bounds, self._tables(fit.fitted))
        widths = [bound.function.size for bound in self._bounds]
        estimands = intervals.measure_estimands(
            self._spec.measure,
            self._bounds,
            values,
            self._variances(simple.asymptotics, simple.covariance),
            variances,
            np.concatenate(list(smoothed), axis=2),
            intervals.effects_if_no_variance(
                fit.data, self._margins.strata, self._spec.margins, widths
            ),
        )
        equations = self._equations(self._spec.measure.interval_link)

        def restricted(place: int, value: float) -> Hypothesis:
            return fit.engine.with_block(fit, equations.block(place, value))

        return intervals.model_tests(fit, interval, estimands, restricted)

    def _equations(self, link: str) -> MeasureEquations:
        """link(measure) as functions of the fit's own cells."""
        strata = self._margins.strata
        margins = self._margins.axes
        bounds = self._bind(link)
        places = [self._places(axes) for axes in margins]
        sizes = [margin_size(self._aligned.shape, axes) for axes in margins]
        functions = list(map(on_some_cells, (bound.function for bound in bounds), places, sizes))
        joint = self._on_ridits(bounds, link)
        if joint is not None:
            cells = np.arange(len(strata) * sum(sizes)).reshape(len(strata), -1)
            joint = on_some_cells(
                joint, cells[:, _joined_places(places, sizes)].ravel(), cells.size
            )
        on_counts = bounds[0].on_counts
        return MeasureEquations(strata, margins, functions, on_counts, self._spec.pooled, joint)

    @cached_property
    def index(self) -> pd.MultiIndex:
        margins = self._margins
        return measure_index(self._fit.data, margins.strata, margins.axes, self._bounds)


def measure_index(
    data: TableData, strata: Strata, margins: Sequence[Axes], bounds: Sequence[BoundMeasure]
) -> pd.MultiIndex:
    """The labels of a measure's values: by stratum, then margin, then level."""
    titles = [margin_name(data, axes) for axes in margins]
    pairs = zip(titles, bounds, strict=True)
    rows = [(title, label) for title, bound in pairs for label in bound.labels]
    groups = [
        tuple(data.labels[axis][code] for axis, code in zip(strata.axes, codes, strict=True))
        for codes in strata.codes
    ]
    names = [*(data.names[axis] for axis in strata.axes), "margin", "level"]
    return pd.MultiIndex.from_tuples([g + row for g in groups for row in rows], names=names)


def _evaluate_jointly(
    function: Function, tables: list[Array], places: list[Array], jacobian: bool
) -> Array:
    """One batch, for a function that takes every margin of every stratum."""
    cells = np.hstack(tables)
    if not jacobian:
        return function.value(cells.reshape(1, -1))
    own = _joined_places(places, [table.shape[1] for table in tables])
    matrix = function.jacobian(cells.reshape(1, -1)).reshape(function.size, *cells.shape)
    return matrix[:, :, own].reshape(1, function.size, -1)


def _joined_places(places: list[Array], sizes: list[int]) -> Array:
    """Places within tables of these sizes, once the tables are joined in one row."""
    starts = np.cumsum([0, *sizes[:-1]])
    return np.concatenate([start + each for start, each in zip(starts, places, strict=True)])
