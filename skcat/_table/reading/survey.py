"""A survey's records, as a table of weighted counts that carries its design."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from skcat._checks import check_choice
from skcat._numerics.survey_design import Clusters, Replicates, SurveyDesign, count_df
from skcat._table.checks.labels import warn_of_labels
from skcat._table.data import Survey, TableData
from skcat._table.declare import declare, declared_categories
from skcat._table.reading.columns import Column, read_column, read_numbers
from skcat._table.reading.long import find_columns, identify
from skcat._table.reading.records import as_source, column_names, is_column_name, select_values
from skcat._table.rows import MISSING, group_rows, recode
from skcat._typing import Array, Sparse

Values = dict[Hashable, Any]


def table_of_survey(
    X: Any, roles: dict[str, Any], replicate_scale: Any, domain: Any, lonely: str, categories: Any
) -> TableData:
    """The rows in the domain, with weights that sum to their number, and with their design.

    `roles` has the arguments of `Table.from_survey` that name columns.
    """
    check_choice("lonely", lonely, ("error", "certainty", "adjust"))
    source = as_source(X)
    names = column_names(source)
    columns = {role: _find(names, role, given) for role, given in roles.items()}
    columns["domain"] = _find(names, "domain", domain) if is_column_name(domain) else []
    _check_roles(columns, replicate_scale)
    used = {name for own in columns.values() for name in own}
    variables = tuple(name for name in names if name not in used)
    if not variables:
        raise ValueError("Every column of X describes the design, which leaves no variable.")
    values = select_values(source, list(names))
    weights = _read_weights(values, columns["weights"][0])
    is_inside = _read_domain(values[domain] if columns["domain"] else domain, len(weights), domain)
    rows = np.flatnonzero(is_inside & (weights > 0))
    if not len(rows):
        raise ValueError("No row with a positive weight lies in the domain.")

    coded = [_read_variable(values[name], name, rows) for name in variables]
    codes, kinds = group_rows([each.codes for each in coded], [len(each.labels) for each in coded])
    scale = len(rows) / weights[rows].sum()
    design: SurveyDesign
    if columns["replicates"]:
        design = _replicates(values, columns["replicates"], rows, kinds, scale, replicate_scale)
    else:
        design = _clusters(values, columns, rows, kinds, weights * scale, lonely)
    counts = np.bincount(kinds, weights[rows] * scale)
    labels, ordered = tuple(each.labels for each in coded), tuple(each.ordered for each in coded)
    survey = Survey(codes, counts, design)
    data = TableData(variables, labels, codes, counts, codes[:0], ordered, survey=survey)
    data = declare(data, categories, None)
    warn_of_labels(data, declared_categories(data.names, categories))
    return data


def _find(names: tuple[Hashable, ...], role: str, given: Any) -> list[Hashable]:
    if role == "replicates" or given is None or is_column_name(given):
        return find_columns(names, given)
    raise TypeError(f"{role} must be the name of one column of X, not {given!r:.60}.")


def _check_roles(columns: dict[str, list[Hashable]], replicate_scale: Any) -> None:
    if not columns["weights"]:
        raise ValueError("weights must name the column of sampling weights.")
    if not columns["replicates"]:
        if replicate_scale is not None:
            raise ValueError("replicate_scale goes with replicates=, the replicate weights.")
        return
    if given := [role for role in ("stratum", "cluster", "fpc") if columns[role]]:
        raise ValueError(
            f"Replicate weights describe the whole design, so {given[0]}= cannot go with them. "
            "Drop that column; a finite population correction belongs in replicate_scale."
        )
    if len(columns["replicates"]) < 2 or len(set(columns["replicates"])) < len(
        columns["replicates"]
    ):
        raise ValueError("replicates must list two or more different columns of weights.")
    if not isinstance(replicate_scale, Real) or not 0 < float(replicate_scale) < math.inf:
        raise ValueError(
            f"replicate_scale must be a positive number, not {replicate_scale!r}. The survey's "
            "guide gives it: for R replicates it is (R − 1)/R for a jackknife, 1/R for balanced "
            "half-samples, 1/(R (1 − ρ)²) for Fay's method and 4/R for successive differences."
        )


def _read_finite(values: Values, name: Hashable, what: str) -> Array:
    numbers = read_numbers(np.asarray(values[name]), lambda row: f"row {row} of column {name!r}")
    for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
        fault = "missing" if np.isnan(numbers[row]) else "infinite"
        raise ValueError(f"The {what} in column {name!r} is {fault} in row {row}.")
    return numbers


def _read_weights(values: Values, name: Hashable) -> Array:
    weights = _read_finite(values, name, "weight")
    for row in np.flatnonzero(weights < 0)[:1]:
        raise ValueError(
            f"The weight in column {name!r} is negative in row {row}: {weights[row]:.10g}."
        )
    return weights


def _read_domain(values: Any, n_rows: int, given: Any) -> Array:
    if values is None:
        return np.ones(n_rows, dtype=bool)
    where = f"Column {given!r}" if is_column_name(given) else "domain"
    flags = np.asarray(values)
    if flags.shape != (n_rows,):
        raise ValueError(
            f"domain must name a column, or be True or False for each of {n_rows} rows."
        )
    if flags.dtype != bool:
        column = read_column(flags, where)
        known = np.array([label in (0, 1) for label in column.labels] + [False])
        for row in np.flatnonzero(~known[column.codes])[:1]:
            raise ValueError(f"{where} must be True or False, but is {flags[row]!r} in row {row}.")
        flags = np.array(column.labels, dtype=bool)[column.codes]
    return flags


def _read_variable(values: Any, name: Hashable, rows: Array) -> Column:
    """A label that occurs only outside the domain is no category, even if it is declared."""
    column = read_column(values, name)
    if len(rows) == len(column.codes):
        return column
    inside, anywhere = (
        np.bincount(codes[codes >= 0], minlength=len(column.labels)) > 0
        for codes in (column.codes[rows], column.codes)
    )
    kept = inside | ~anywhere
    labels = tuple(label for label, keep in zip(column.labels, kept, strict=True) if keep)
    codes = recode(column.codes[rows], np.where(kept, np.cumsum(kept) - 1, MISSING))
    return column._replace(codes=codes, labels=labels)


def _read_ids(values: Values, name: Hashable, what: str) -> Array:
    codes, _ = identify(values[name], name)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ValueError(
            f"The {what} in column {name!r} is missing in row {row}. Every row shapes the design, "
            "even outside the domain."
        )
    return codes


def _clusters(
    values: Values,
    columns: dict[str, list[Hashable]],
    rows: Array,
    kinds: Array,
    weights: Array,
    lonely: str,
) -> Clusters:
    n_rows = len(weights)
    strata = np.zeros(n_rows, dtype=np.intp)
    for name in columns["stratum"]:
        strata = _read_ids(values, name, "stratum")
    cluster, stratum = np.arange(n_rows), strata.astype(np.intp)
    for name in columns["cluster"]:
        ids = _read_ids(values, name, "cluster")
        pairs, cluster = group_rows([strata, ids], [strata.max() + 1, ids.max() + 1])
        stratum = pairs[:, 0].astype(np.intp)
    sizes = np.bincount(stratum)
    unsampled = np.ones(len(sizes))
    for name in columns["fpc"]:
        unsampled = 1 - sizes / _read_population(values, name, strata, sizes)
    for single in np.flatnonzero((sizes == 1) & (unsampled > 0) & (lonely == "error"))[:1]:
        row = int(np.argmax(strata == single))
        where = "".join(
            f"Stratum {name}={values[name][row]} (row {row})" for name in columns["stratum"]
        )
        raise ValueError(
            f"{where or 'The sample'} has only one cluster, so its variance cannot be estimated. "
            'Merge it with a similar stratum, or pass lonely="certainty" if the cluster was sure '
            'to be drawn, or lonely="adjust" to measure it from the overall mean.'
        )
    unsampled[(sizes == 1) & (lonely == "certainty")] = 0.0
    totals = _sum_by(cluster[rows], kinds, weights[rows], len(stratum))
    return Clusters(totals, _require_df(count_df(totals, stratum)), stratum, unsampled)


def _read_population(values: Values, name: Hashable, strata: Array, sizes: Array) -> Array:
    """The number of clusters in each stratum's population."""
    given = _read_finite(values, name, "population size")
    population = np.ones(len(sizes))
    population[strata[::-1]] = given[::-1]
    for row in np.flatnonzero(given != population[strata])[:1]:
        raise ValueError(
            f"The population size in column {name!r} must be the same throughout a stratum, but "
            f"is {given[row]:.10g} in row {row} and {population[strata[row]]:.10g} before it."
        )
    for row in np.flatnonzero(given < sizes[strata])[:1]:
        raise ValueError(
            f"The population size in column {name!r} is {given[row]:.10g} in row {row}, which is "
            f"smaller than its sample of {sizes[strata[row]]} clusters. fpc is the number of "
            "clusters in the stratum's population, not a sampling fraction."
        )
    return population


def _replicates(
    values: Values, names: list[Hashable], rows: Array, kinds: Array, scale: float, factor: Any
) -> Replicates:
    weights = np.column_stack([_read_weights(values, name)[rows] for name in names]) * scale
    for place in np.flatnonzero(~weights.any(axis=0))[:1]:
        raise ValueError(f"The replicate weights in column {names[place]!r} are 0 in the domain.")
    totals = sparse.csr_array(np.array([np.bincount(kinds, column) for column in weights.T]))
    # R's survey package takes the rank at this tolerance, which allows for rounded weights.
    rank = np.linalg.matrix_rank(np.linalg.qr(weights, mode="r"), rtol=1e-5)
    return Replicates(totals, _require_df(int(rank) - 1), float(factor))


def _sum_by(groups: Array, kinds: Array, weights: Array, n_groups: int) -> Sparse:
    shape = n_groups, int(kinds.max()) + 1
    if math.prod(shape) > 4 * len(weights):
        return sparse.csr_array((weights, (groups, kinds)), shape=shape)
    sums = np.bincount(groups * shape[1] + kinds, weights, math.prod(shape))
    return sparse.csr_array(sums.reshape(shape))


def _require_df(df: int) -> int:
    if df < 1:
        raise ValueError(
            "The design has no degrees of freedom, so no variance can be estimated: no stratum has "
            "two clusters with rows in the domain, or the replicate weights are all alike."
        )
    return df
