"""An outcome's mean or shares in each latent class, corrected for misclassification.

Each row is assigned to its modal class, and is weighted by that row of the inverse of the matrix of
error rates (Bolck, Croon and Hagenaars 2004). Standard errors are those of a ratio of weighted
sums, with the error rates taken as known (Vermunt 2010).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._cells.counts import cell_keys
from skcat._estimators.schema import Schema
from skcat._inference.reference import reference_on
from skcat._latent.classification import FittedRows
from skcat._latent.covariates import columns_of, decoded
from skcat._latent.frames import ClassFrames
from skcat._limits import RESPONSE_CATEGORIES
from skcat._numerics.variance import ModelBased, Variance
from skcat._table.reading.columns import Column
from skcat._table.reading.intake import table_data
from skcat._table.reading.source import (
    Source,
    as_eager,
    column_names,
    is_column_name,
    warn_of_other_order,
)
from skcat._table.roles.answers import check_answers, read_response
from skcat._table.roles.covariates import Covariate, is_absent, read_covariates
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning

# A matrix of error rates with a smaller singular value cannot be inverted.
_SINGULAR = 1e-6


class Outcome(NamedTuple):
    """The rows with only the fit's variables, their outcomes, and their sampling variance."""

    X: Any
    name: str
    values: Covariate
    variance: Variance
    # The number of individuals in each row of a Table, whose counts may be a survey's weights.
    individuals: Array | None = None


def read_outcome(X: Any, y: Any, schema: Schema, sample_weight: Any) -> Outcome:
    """`y` names a variable of X, or has a value for each row. Other variables are left out."""
    known = set(map(str, schema.data.names))
    if (data := table_data(X, None)) is not None:
        if not isinstance(y, str):
            raise TypeError("A Table does not keep its rows, so y must name one of its variables.")
        values = decoded(columns_of(data)[data.axis(y)], y in data.categorical)
        kept = [axis for axis, name in enumerate(data.names) if str(name) in known]
        rows = replace(
            data,
            names=tuple(data.names[axis] for axis in kept),
            labels=tuple(data.labels[axis] for axis in kept),
            ordered=tuple(data.ordered[axis] for axis in kept),
            codes=data.codes[:, kept],
        )
        return Outcome(rows, y, _read(values, y), data.variance, data.design.individuals(data))
    source = as_eager(X)
    name = y if isinstance(y, str) else str(getattr(y, "name", None) or "y")
    if isinstance(y, str):
        values = Source(source).select([y])[y]
    else:
        warn_of_other_order(y, source if isinstance(source, pd.DataFrame) else None, "y")
        is_categorical = isinstance(getattr(y, "dtype", None), pd.CategoricalDtype)
        values = decoded(read_response(y, name, len(source)), is_categorical)
    weights = {str(each) for each in (sample_weight, schema.count_column) if is_column_name(each)}
    used = [column for column in column_names(source) if str(column) in known | weights]
    if known <= set(map(str, used)) and not isinstance(source, np.ndarray):
        source = source[used]
    return Outcome(source, name, _read(values, name), ModelBased())


def _read(values: Any, name: str) -> Covariate:
    is_boolean = pd.api.types.infer_dtype(values) == "boolean"
    outcome = read_covariates({name: values}, [name] * is_boolean)[0][name]
    if isinstance(outcome, Column):
        remedy = "Read numbers as numbers, or merge categories."
        RESPONSE_CATEGORIES.check(len(outcome.labels), f"The outcome {name!r}", remedy)
        check_answers({name: outcome}, ())
    return outcome


def outcome_frame(
    frames: ClassFrames, rows: FittedRows, weights: Array, outcome: Outcome, alpha: float
) -> pd.DataFrame:
    """An estimate frame by class, and by category if the outcome is not numeric."""
    is_used = ~is_absent(outcome.values) & rows.has_covariates
    if not (weights * is_used).any():
        raise ValueError("No row has both the outcome and every covariate.")
    individuals = weights if outcome.individuals is None else outcome.individuals
    if n_dropped := individuals @ ~is_used:
        warn(
            f"{n_dropped:,.0f} of {individuals.sum():,.0f} rows lack the outcome or a covariate, "
            "and were dropped.",
            DataWarning,
        )
    if outcome.name in frames.item_names:
        warn(
            f"The outcome {outcome.name!r} is one of the items, so the classes that it helps to "
            "assign seem to differ in it more than they do. See results_.response_probabilities, "
            "or fit the model without it.",
            DataWarning,
        )
    levels = frames.class_levels
    if isinstance(outcome.values, Column):
        levels["category"] = list(outcome.values.labels)
        values = np.eye(len(outcome.values.labels))[outcome.values.codes]
    else:
        values = np.nan_to_num(outcome.values)[:, None]

    root = outcome.variance.root(weights)
    estimates = []
    variances = []
    for corrected in _corrected_weights(frames, rows, weights * is_used):
        shares = corrected * is_used / (weights @ (corrected * is_used))
        estimates.append((weights * shares) @ values)
        variances.append(root.variances(shares[:, None] * (values - estimates[-1])))
    estimate = np.concatenate(estimates)
    se = np.sqrt(np.concatenate(variances))
    margin = reference_on(outcome.variance.df).quantile(alpha) * se
    index = pd.MultiIndex.from_product(list(levels.values()), names=list(levels))
    frame = pd.DataFrame(
        {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin},
        index if len(levels) > 1 else index.get_level_values(0),
    )
    return _within_range(frame) if "category" in levels else frame


def _within_range(shares: pd.DataFrame) -> pd.DataFrame:
    """Limits within 0 and 1, except around an estimate that the correction took outside."""
    is_inside = shares["estimate"].round(12).between(0, 1)
    if not is_inside.all():
        warn(
            "Some corrected shares are outside 0 and 1, as happens when a category is rare in a "
            "class or the classes are uncertain. Merge rare categories.",
            DataWarning,
        )
    for limit in "lower", "upper":
        shares[limit] = np.where(is_inside, shares[limit].clip(0.0, 1.0), shares[limit])
    return shares


def _corrected_weights(frames: ClassFrames, rows: FittedRows, weights: Array) -> list[Array]:
    """For each class of each latent variable, weights under which the rows stand for that class.

    The method needs an assignment that is independent of the outcome, given the class. So it uses
    only the latent variable's own items and its overall sizes, and no stratum or covariate. Groups
    that have answers of their own also have error rates of their own.
    """
    items = [frames.items_of(axis) for axis in rows.latent]
    every_item = [axis for own in items for axis in own]
    posteriors = rows.class_probabilities()
    priors = rows.without(every_item).class_probabilities()
    # The codes of gaps and of unknown labels are negative.
    group = cell_keys(rows.codes + 2, [size + 2 for size in rows.network.shape], frames.groups)
    corrected = np.zeros(posteriors.shape)
    for number, sizes in enumerate(frames.overall_sizes().values()):
        others = [axis for axis in every_item if axis not in items[number]]
        by_own_items = rows.without(others).class_probabilities() if others else posteriors
        assigned = (by_own_items[number] / priors[number] * sizes).argmax(axis=1)
        for key in np.unique(group[weights > 0]):
            members = np.flatnonzero(group == key)
            counts = posteriors[number, members] * weights[members, None]
            inverse = _inverse_error_rates(counts, assigned[members])
            corrected[number, members] = inverse[assigned[members]]
    return [column for own in corrected for column in own.T]


def _inverse_error_rates(counts: Array, assigned: Array) -> Array:
    """The inverse of P(assigned class | true class), from each row's expected class counts."""
    table = counts.T @ np.eye(counts.shape[1])[assigned]
    rates = table / table.sum(axis=1, keepdims=True)
    if np.linalg.svd(rates, compute_uv=False).min() < _SINGULAR:
        unused = np.flatnonzero(table.sum(axis=0) == 0)
        cause = f"class {unused[0]} is no row's likeliest" if len(unused) else "two are alike"
        raise ValueError(
            f"The items do not tell the classes apart well enough to correct for errors: {cause}. "
            "Use fewer classes, or more items."
        )
    return np.linalg.inv(rates)
