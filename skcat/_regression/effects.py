"""Adjusted predictions, and their differences, ratios and slopes.

Predictions are averaged over the fitted rows, which is regression standardisation or
g-computation (Lane and Nelder 1982). Standard errors are by the delta method, with the covariates
taken as fixed.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd
from scipy import special

from skcat._checks import check_alpha, check_choice, is_collection
from skcat._inference.reference import Reference
from skcat._limits import MATRIX_ENTRIES
from skcat._numerics.linear_algebra import IN_CACHE, row_batches
from skcat._regression.fit import RegressionFit
from skcat._regression.panel_model import ON_EDGE
from skcat._regression.prediction import Averages, average_probabilities, warn_of_invalid
from skcat._results.intervals import marked_with_df
from skcat._table import check_order, variable_scores
from skcat._table.labels import positions, show, whole_numbers
from skcat._table.reading.columns import Column
from skcat._table.reading.engines import pandas_values
from skcat._table.roles.answers import as_variables
from skcat._table.roles.covariates import Covariate, Covariates, is_absent, take
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import BoundaryWarning

Prediction = Literal["probabilities", "cumulative", "mean"]
EffectScale = Literal["difference", "ratio", "odds_ratio"]
Versus = Literal["first", "previous", "pairs"]
# Each column's values, whose combinations are the points of a grid.
Grid = dict[str, list]

# The step of a central difference, in standard deviations. Its error is about the square of this.
_STEP = 1e-4


def predicted_frame(
    fit: RegressionFit, reference: Reference, at: Any, alpha: float, measure: Prediction
) -> pd.DataFrame:
    """The estimate frame of `RegressionResults.predicted`."""
    check_alpha(alpha)
    grid = _read_grid(fit, at, "at")
    summary = ResponseSummary.of(fit, measure)
    values, gradients = summary.apply(_averages(fit, grid))
    estimates = values.ravel()
    gradients = gradients.reshape(len(estimates), -1)
    errors = _standard_errors(fit, estimates, gradients, gradients @ fit.estimate.covariance)
    reach = reference.quantile(alpha) * errors
    lower = estimates - reach
    upper = estimates + reach
    if measure != "mean":
        # Intervals are symmetric in the logit, so that they stay between 0 and 1.
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = reach / (estimates * (1 - estimates))
            lower = special.expit(special.logit(estimates) - reach)
            upper = special.expit(special.logit(estimates) + reach)
    columns = {"estimate": estimates, "se": errors, "lower": lower, "upper": upper}
    levels = [*grid.items(), (fit.rows.response_name, summary.labels)]
    return marked_with_df(pd.DataFrame(columns, index=_product_index(levels)), reference.df)


def effects_frame(
    fit: RegressionFit,
    reference: Reference,
    variable: Any,
    *,
    at: Any,
    scale: EffectScale,
    versus: Versus,
    measure: Prediction,
    adjust: str | None,
    alpha: float,
) -> pd.DataFrame:
    """The summary frame of `RegressionResults.effects`."""
    check_alpha(alpha)
    check_choice("scale", scale, get_args(EffectScale))
    check_choice("versus", versus, get_args(Versus))
    grid = {} if at is None else _read_grid(fit, at, "at")
    name, levels = _read_variable(fit, variable)
    summary = ResponseSummary.of(fit, measure).without_complement()
    _check_request(name, levels, grid, scale, measure, summary)
    if levels is None:
        comparisons = ["slope"]
        values, gradients = summary.apply(_average_slopes(fit, grid, name))
        errors = _standard_errors(fit, values, gradients, gradients @ fit.estimate.covariance)
    else:
        later, earlier = _pairs(len(levels), versus)
        size = _size(grid) * len(later) * len(summary.labels)
        MATRIX_ENTRIES.check(size, "These comparisons", "Give fewer values, or versus='first'.")
        comparisons = [f"{levels[a]} vs {levels[b]}" for a, b in zip(later, earlier, strict=True)]
        averages = _averages(fit, grid | {name: levels})
        values, errors = _compare(fit, *summary.apply(averages), later, earlier, scale)
    frame = _tests_and_limits(values.ravel(), errors.ravel(), reference, alpha, scale)
    if adjust is not None:
        frame["pvalue_adjusted"] = _adjusted(frame["pvalue"].to_numpy(), adjust)
    index = [*grid.items(), ("comparison", comparisons), (fit.rows.response_name, summary.labels)]
    return marked_with_df(frame.set_axis(_product_index(index)), reference.df)


# Reading the arguments


class ResponseSummary(NamedTuple):
    """Linear functions of the categories' probabilities, a row of `matrix` for each label."""

    matrix: Array
    labels: list

    @classmethod
    def of(cls, fit: RegressionFit, measure: Prediction) -> "ResponseSummary":
        check_choice("measure", measure, get_args(Prediction))
        labels = list(fit.model.categories)
        if measure == "probabilities":
            return cls(np.eye(len(labels)), labels)
        # A declared category that nobody has keeps its place among the scores.
        classes = Column(np.zeros(0, dtype=np.intp), fit.rows.classes, fit.rows.response.ordered)
        response = as_variables({fit.rows.response_name: classes})
        if measure == "mean":
            scores = variable_scores(response, 0, None)[positions(labels, classes.labels)]
            return cls(scores[None], ["mean"])
        check_order(response, [0], "cumulative probabilities")
        return cls(np.tri(len(labels) - 1, len(labels)), labels[:-1])

    def without_complement(self) -> "ResponseSummary":
        """Of two categories, only the second."""
        is_binary = self.matrix.shape == (2, 2)
        return ResponseSummary(self.matrix[1:], self.labels[1:]) if is_binary else self

    def apply(self, averages: Averages) -> tuple[Array, Array]:
        """Values of shape (points, labels), and their gradients."""
        return averages.values @ self.matrix.T, self.matrix @ averages.gradients


def _read_grid(fit: RegressionFit, given: Any, argument: str) -> Grid:
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict of columns to values, not {given!r:.60}.")
    grid = {str(name): list(own) if is_collection(own) else [own] for name, own in given.items()}
    _check_covariates(fit, list(grid))
    if empty := [name for name, values in grid.items() if not values]:
        raise ValueError(f"{argument} has no values for {show(empty)}.")
    if gaps := [name for name in grid if is_absent(_read_values(fit, grid, name)).any()]:
        raise ValueError(f"{argument} has a missing value for {show(gaps)}.")
    return grid


def _check_covariates(fit: RegressionFit, names: list[str]) -> None:
    if unknown := [name for name in names if name not in fit.rows.covariates]:
        raise ValueError(
            f"The formula has no covariate {show(unknown)}. Its covariates are "
            f"[{show(fit.rows.covariates)}]."
        )


def _read_values(fit: RegressionFit, grid: Grid, name: str) -> Covariate:
    values = fit.rows.reader.read(pandas_values(pd.Series(grid[name])), name)
    if name == fit.rows.offset and isinstance(values, Column):
        raise ValueError(f"The offset {name!r} must be numbers, not {show(values.labels)}.")
    return values


def _read_variable(fit: RegressionFit, variable: Any) -> tuple[str, list | None]:
    """The column whose effect is asked, and the values to compare, or None for a slope."""
    if isinstance(variable, Mapping):
        grid = _read_grid(fit, variable, "variable")
        if len(grid) != 1:
            raise ValueError(
                f"variable must have one column, not {len(grid)}. Give any others in at=."
            )
        ((name, values),) = grid.items()
        if len(set(values)) < len(values):
            raise ValueError(f"variable lists a value of {name!r} twice: {show(values)}.")
        return name, values
    if is_collection(variable):
        raise TypeError(
            "variable must be one column, or a dict such as {'age': [30, 60]}, not "
            f"{variable!r:.60}."
        )
    name = str(variable)
    _check_covariates(fit, [name])
    if (levels := fit.model.design.levels_of(name)) is not None:
        return name, list(levels)
    numbers = np.asarray(fit.rows.covariates[name])
    ends = np.unique([numbers.min(), numbers.max()])
    return name, whole_numbers(ends.tolist()) if np.isin(numbers, ends).all() else None


def _check_request(
    name: str,
    levels: list | None,
    grid: Grid,
    scale: EffectScale,
    measure: Prediction,
    summary: ResponseSummary,
) -> None:
    if levels is None and scale != "difference":
        raise ValueError(
            f"The effect of the numeric {name!r} is an average slope, which has no {scale}. Give "
            f"the values to compare, as in effects({{{name!r}: [low, high]}}, scale={scale!r})."
        )
    if levels is not None and len(levels) < 2:
        raise ValueError(f"{name!r} has only the value {show(levels)}: a comparison needs two.")
    if levels is not None and name in grid:
        raise ValueError(
            f"The values of {name!r} are compared, so it cannot be in at. To choose them, pass "
            f"{{{name!r}: [...]}} as the variable."
        )
    if measure == "mean" and scale == "odds_ratio":
        raise ValueError("A mean has no odds. Use scale='ratio', or measure='cumulative'.")
    if scale == "ratio" and summary.matrix.min() < 0:
        raise ValueError("A ratio of means needs scores that are not negative. Use a difference.")


def _pairs(n_levels: int, versus: Versus) -> tuple[Array, Array]:
    """The places of the later and the earlier level in each comparison."""
    if versus == "pairs":
        earlier, later = np.triu_indices(n_levels, k=1)
        return later, earlier
    later = np.arange(1, n_levels)
    return later, later - 1 if versus == "previous" else np.zeros_like(later)


# Averages over the fitted rows


def _size(grid: Grid) -> int:
    return math.prod(map(len, grid.values()))


def _points_and_rows(fit: RegressionFit, grid: Grid) -> tuple[Covariates, Covariates, Array]:
    """The grid's points with the last column fastest, the rows' other columns, and their shares."""
    size = _size(grid) * len(fit.model.categories) * len(fit.model.labels.names)
    MATRIX_ENTRIES.check(size, "This grid", "Give fewer values.")
    places = np.indices([len(values) for values in grid.values()])
    points = {
        name: take(_read_values(fit, grid, name), own.ravel())
        for name, own in zip(grid, places, strict=True)
    }
    others = {name: own for name, own in fit.rows.covariates.items() if name not in grid}
    return points, others, fit.rows.weights / fit.rows.weights.sum()


def _averages(fit: RegressionFit, grid: Grid) -> Averages:
    points, others, shares = _points_and_rows(fit, grid)
    return _checked(fit, average_probabilities(fit, points, _size(grid), others, shares))


def _average_slopes(fit: RegressionFit, grid: Grid, name: str) -> Averages:
    """The mean derivative by a numeric column, through all its terms, by central differences."""
    points, others, shares = _points_and_rows(fit, grid)
    is_set = name in grid
    numbers = np.asarray((points if is_set else others)[name])
    steps = np.full(len(numbers), _STEP * np.std(np.asarray(fit.rows.covariates[name])))
    if numbers.min() > 0 and fit.model.design.is_transformed(name):
        # A logarithm or a power is more curved near 0, and may have no value beyond it.
        steps = np.clip(_STEP * numbers, _STEP * steps, steps)
    weights = shares if is_set else shares / (2 * steps)
    divisors = 2 * steps[:, None] if is_set else np.ones((1, 1))

    def shifted(sign: int) -> Averages:
        moved = {name: numbers + sign * steps}
        at = points | moved if is_set else points
        rows = others if is_set else others | moved
        return average_probabilities(fit, at, _size(grid), rows, weights, may_merge=False)

    above = _checked(fit, shifted(1))
    try:
        below = shifted(-1)
    except ValueError as error:
        raise ValueError(
            f"The formula has no derivative at the lowest {name!r}, as sqrt has none at 0. Give "
            f"the values to compare, as in effects({{{name!r}: [low, high]}})."
        ) from error
    return above._replace(
        values=(above.values - below.values) / divisors,
        gradients=(above.gradients - below.gradients) / divisors[..., None],
    )


def _checked(fit: RegressionFit, averages: Averages) -> Averages:
    warn_of_invalid(
        fit, averages.n_invalid, len(fit.rows.weights), "They were averaged as they are."
    )
    return averages


# Inference


def _compare(
    fit: RegressionFit,
    values: Array,
    gradients: Array,
    later: Array,
    earlier: Array,
    scale: EffectScale,
) -> tuple[Array, Array]:
    """Differences on the linear, log or logit scale, and their standard errors.

    Among the points the compared levels change fastest, and among the results the comparisons.
    """
    if fit.is_flat(gradients).any():
        warn(
            "Separation puts some of the compared predictions at 0 or 1, or leaves them "
            "unidentified. A ratio that would be 0 or infinite is NaN. Any other comparison takes "
            "them as certain, so its interval is too short. penalty='firth' gives finite estimates "
            "for independent rows.",
            BoundaryWarning,
        )
    if scale != "difference":
        with np.errstate(divide="ignore", invalid="ignore"):
            divisors = values if scale == "ratio" else values * (1 - values)
            gradients = gradients / divisors[..., None]
            values = np.log(values) if scale == "ratio" else special.logit(values)
        values[_is_held_at_zero(fit, divisors)] = np.nan
    starts = np.arange(0, len(values), later[-1] + 1)[:, None]
    later = (starts + later).ravel()
    earlier = (starts + earlier).ravel()
    differences = values[later] - values[earlier]
    products = gradients @ fit.estimate.covariance
    errors = np.empty_like(differences)
    for some in row_batches(len(later), gradients[0].size, IN_CACHE):
        first = later[some]
        second = earlier[some]
        errors[some] = _standard_errors(
            fit,
            differences[some],
            gradients[first] - gradients[second],
            products[first] - products[second],
        )
    if scale != "difference":
        differences[np.isnan(errors)] = np.nan
    return differences, errors


def _is_held_at_zero(fit: RegressionFit, probabilities: Array) -> Array:
    """Which of these are zero but for the barrier that keeps a fit inside its link's range."""
    is_on_edge = fit.panel_model.is_on_edge(fit.estimate.params)
    is_zero = is_on_edge & (probabilities < ON_EDGE * fit.panel.shares.min())
    if is_zero.any():
        warn(
            "Some of the compared predictions are 0 or 1, on the edge of the link's range, so a "
            "ratio of them is NaN. conf_int(interval='score') has limits for the coefficients.",
            BoundaryWarning,
        )
    return is_zero


def _standard_errors(fit: RegressionFit, values: Array, gradients: Array, products: Array) -> Array:
    """By the delta method. `products` are the gradients times the parameters' covariance."""
    errors = np.sqrt(np.abs((gradients * products).sum(axis=-1)))
    return np.where(np.isnan(values) | fit.is_flat(gradients), np.nan, errors)


def _tests_and_limits(
    values: Array, errors: Array, reference: Reference, alpha: float, scale: EffectScale
) -> pd.DataFrame:
    # An effect that the model fixes at 0, as where an interaction vanishes, has no test.
    statistics = np.divide(values, errors, out=np.full(len(values), np.nan), where=errors > 0)
    reach = reference.quantile(alpha) * errors
    is_ratio = scale != "difference"
    limits = np.array([values, values - reach, values + reach])
    with np.errstate(over="ignore"):
        estimates, lower, upper = np.exp(limits) if is_ratio else limits
    return pd.DataFrame(
        {
            "estimate": estimates,
            "se_log" if is_ratio else "se": errors,
            "statistic": statistics,
            "pvalue": reference.pvalues(statistics),
            "lower": lower,
            "upper": upper,
        }
    )


def _adjusted(pvalues: Array, method: Any) -> Array:
    """All the p-values that exist form one family."""
    from statsmodels.stats.multitest import multipletests

    adjusted = np.full(len(pvalues), np.nan)
    is_tested = ~np.isnan(pvalues)
    try:
        # An empty family would leave the method unchecked.
        family = pvalues[is_tested] if is_tested.any() else np.array([0.5])
        adjusted[is_tested] = multipletests(family, method=method)[1][: is_tested.sum()]
    except (ValueError, AttributeError):
        raise ValueError(
            "adjust must be a method of statsmodels' multipletests, such as 'holm', 'bonferroni' "
            f"or 'fdr_bh', not {method!r}."
        ) from None
    return adjusted


def _product_index(levels: list[tuple[str, list]]) -> pd.Index:
    names, values = zip(*levels, strict=True)
    index = pd.MultiIndex.from_product(values, names=names)
    return index if len(levels) > 1 else index.get_level_values(0)
