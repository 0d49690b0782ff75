"""A survey's design, read from the columns of its records."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from skcat._checks import check_choice
from skcat._survey.variances import Clusters, Patterns, Replicates, SurveyVariance, rank_of_gram
from skcat._table.reading.columns import Column, read_column, read_numbers
from skcat._table.reading.source import column_names, find_columns, is_column_name, select_values
from skcat._table.roles.subjects import read_identifiers
from skcat._table.rows import MISSING, group_rows, recode
from skcat._typing import Array, Sparse

# Replicate weights are worked on in blocks of this many rows, so that they are never copied whole.
_BLOCK_ROWS = 4096
# A jackknife or balanced half-samples reweight the rows in at most about two ways a replicate.
_PATTERNS_PER_REPLICATE = 3


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """The arguments of `Table.from_survey` that state a design."""

    weights: Any = None
    stratum: Any = None
    cluster: Any = None
    fpc: Any = None
    replicates: Any = None
    replicate_scale: Any = None
    domain: Any = None
    lonely: str = "error"


class StratumLabels(NamedTuple):
    """The name of the design's column of strata, and each stratum's value in it."""

    name: Hashable
    values: Any


class Sample:
    """The design's columns of every row of a source, whether or not it is in the domain.

    `rows` are those to analyse: in the domain, and with a positive weight.
    """

    def __init__(self, source: Any, options: DesignOptions) -> None:
        check_choice("lonely", options.lonely, ("error", "certainty", "adjust"))
        self._options = options
        self._columns = _find_design_columns(column_names(source), options)
        self.names = tuple(dict.fromkeys(name for own in self._columns.values() for name in own))
        self._values = select_values(source, list(self.names))
        self.weights = self._read_weights(self._columns["weights"][0])
        self.rows = np.flatnonzero(self._read_domain(source) & (self.weights > 0))
        if not len(self.rows):
            raise ValueError("No row with a positive weight lies in the domain.")
        self.strata = np.zeros(len(self.weights), dtype=np.intp)
        for name in self._columns["stratum"]:
            self.strata = self._read_identifiers(name, "stratum")

    def stratum_labels(self) -> StratumLabels | None:
        for name in self._columns["stratum"]:
            return StratumLabels(name, self._values[name][_first_rows(self.strata)])
        return None

    def variance(self, rows: Array, units: Array, scale: float) -> SurveyVariance:
        """The variance for the `units` of some `rows`, whose weights are multiplied by `scale`."""
        variance: SurveyVariance
        if self._columns["replicates"]:
            variance = self._replicates(rows, units, scale)
        else:
            variance = self._clusters(rows, units, scale)
        if variance.df < 1:
            raise ValueError(
                "The design has no degrees of freedom, so no variance can be estimated: no stratum "
                "has two clusters with rows in the domain, or the replicate weights are all alike."
            )
        return variance

    # Columns

    def _read_finite(self, name: Hashable, what: str) -> Array:
        values = np.asarray(self._values[name])
        numbers = read_numbers(values, lambda row: f"row {row} of column {name!r}")
        for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
            fault = "missing" if np.isnan(numbers[row]) else "infinite"
            raise ValueError(f"The {what} in column {name!r} is {fault} in row {row}.")
        return numbers

    def _read_weights(self, name: Hashable) -> Array:
        weights = self._read_finite(name, "weight")
        for row in np.flatnonzero(weights < 0)[:1]:
            raise ValueError(
                f"The weight in column {name!r} is negative in row {row}: {weights[row]:.10g}."
            )
        return weights

    def _read_identifiers(self, name: Hashable, what: str) -> Array:
        codes, _ = read_identifiers(self._values[name], name)
        for row in np.flatnonzero(codes < 0)[:1]:
            raise ValueError(
                f"The {what} in column {name!r} is missing in row {row}. Every row shapes the "
                "design, even outside the domain."
            )
        return codes.astype(np.intp)

    def _read_domain(self, source: Any) -> Array:
        given, n_rows = self._options.domain, len(self.weights)
        if given is None:
            return np.ones(n_rows, dtype=bool)
        if self._columns["domain"]:
            where = f"Column {given!r}"
            flags = np.asarray(self._values[self._columns["domain"][0]])
        else:
            where = "domain"
            flags = np.asarray(_in_order_of(source, given))
        if flags.shape != (n_rows,):
            raise ValueError(
                f"domain must name a column, or be True or False for each of {n_rows} rows."
            )
        if flags.dtype == bool:
            return flags
        column = read_column(flags, where)
        is_flag = np.array([label in (0, 1) for label in column.labels] + [False])
        for row in np.flatnonzero(~is_flag[column.codes])[:1]:
            raise ValueError(f"{where} must be True or False, but is {flags[row]!r} in row {row}.")
        return np.array(column.labels, dtype=bool)[column.codes]

    # Strata and clusters

    def _clusters(self, rows: Array, units: Array, scale: float) -> Clusters:
        cluster, stratum = np.arange(len(self.weights)), self.strata
        for name in self._columns["cluster"]:
            ids = self._read_identifiers(name, "cluster")
            pairs, cluster = group_rows([stratum, ids], [stratum.max() + 1, ids.max() + 1])
            stratum = pairs[:, 0].astype(np.intp)
        sizes = np.bincount(stratum)
        unsampled = np.ones(len(sizes))
        for name in self._columns["fpc"]:
            unsampled = 1 - sizes / self._read_population(name, sizes)
        if self._options.lonely == "error":
            self._refuse_lonely((sizes == 1) & (unsampled > 0))
        if self._options.lonely == "certainty":
            unsampled[sizes == 1] = 0.0
        totals = _sum_by(cluster[rows], units, self.weights[rows] * scale, len(stratum))
        return Clusters.of(totals, stratum, unsampled)

    def _refuse_lonely(self, is_lonely: Array) -> None:
        for row in np.flatnonzero(is_lonely[self.strata])[:1]:
            where = "The sample"
            for name in self._columns["stratum"]:
                where = f"Stratum {name}={self._values[name][row]} (row {row})"
            raise ValueError(
                f"{where} has only one cluster, so its variance cannot be estimated. Merge it "
                'with a similar stratum, or pass lonely="certainty" if the cluster was sure to be '
                'drawn, or lonely="adjust" to measure it from the overall mean.'
            )

    def _read_population(self, name: Hashable, sizes: Array) -> Array:
        """The number of clusters in each stratum's population."""
        given, strata = self._read_finite(name, "population size"), self.strata
        population = given[_first_rows(strata)]
        for row in np.flatnonzero(given != population[strata])[:1]:
            raise ValueError(
                f"The population size in column {name!r} must be the same throughout a stratum, "
                f"but is {given[row]:.10g} in row {row} and {population[strata[row]]:.10g} before "
                "it."
            )
        for row in np.flatnonzero(given < sizes[strata])[:1]:
            raise ValueError(
                f"The population size in column {name!r} is {given[row]:.10g} in row {row}, which "
                f"is smaller than its sample of {sizes[strata[row]]} clusters. fpc is the number "
                "of clusters in the stratum's population, not a sampling fraction."
            )
        return population

    # Replicate weights

    def _replicates(self, rows: Array, units: Array, scale: float) -> Replicates:
        """Single weights may be negative, as in the American Community Survey."""
        names = self._columns["replicates"]
        columns = [self._read_finite(name, "weight") for name in names]
        multipliers = _to_full_weights(columns, self.weights)[rows] * scale
        totals = np.empty((len(names), units.max() + 1))
        for number, column in enumerate(columns):
            totals[number] = np.bincount(units, column[rows] * multipliers)
        for number in np.flatnonzero(totals.sum(axis=1) <= 0)[:1]:
            raise ValueError(
                f"The replicate weights in column {names[number]!r} are 0 in the domain, or have "
                "a negative sum there."
            )
        gram = np.zeros((len(names), len(names)))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            weights = _stack(columns, rows[block]) * multipliers[block]
            gram += weights @ weights.T
        patterns = _find_patterns(columns, rows, multipliers / (self.weights[rows] * scale), units)
        df = rank_of_gram(gram) - 1
        return Replicates(totals, float(self._options.replicate_scale), patterns, df=df)


def read_variable(values: Any, name: Hashable, rows: Array) -> Column:
    """Some `rows` of a column. A label that occurs only in others is dropped, even if declared."""
    column = read_column(values, name)
    if len(rows) == len(column.codes):
        return column
    codes = column.codes[rows]
    in_rows = np.bincount(codes[codes >= 0], minlength=len(column.labels)) > 0
    anywhere = np.bincount(column.codes[column.codes >= 0], minlength=len(column.labels)) > 0
    is_kept = in_rows | ~anywhere
    labels = tuple(label for label, keep in zip(column.labels, is_kept, strict=True) if keep)
    codes = recode(codes, np.where(is_kept, np.cumsum(is_kept) - 1, MISSING))
    return column._replace(codes=codes, labels=labels)


def _find_design_columns(
    names: Sequence[Hashable], options: DesignOptions
) -> dict[str, list[Hashable]]:
    """The columns that have each role, once the roles are known to go together."""
    columns = {"replicates": find_columns(names, options.replicates)}
    for role in ("weights", "stratum", "cluster", "fpc"):
        given = getattr(options, role)
        if given is not None and not is_column_name(given):
            raise TypeError(f"{role} must be the name of one column of X, not {given!r:.60}.")
        columns[role] = find_columns(names, given)
    columns["domain"] = (
        find_columns(names, options.domain) if is_column_name(options.domain) else []
    )
    if not columns["weights"]:
        raise ValueError("weights must name the column of sampling weights.")
    if columns["replicates"]:
        _check_replicates(columns, options.replicate_scale)
    elif options.replicate_scale is not None:
        raise ValueError("replicate_scale goes with replicates=, the replicate weights.")
    return columns


def _check_replicates(columns: dict[str, list[Hashable]], scale: Any) -> None:
    if given := [role for role in ("stratum", "cluster", "fpc") if columns[role]]:
        raise ValueError(
            f"Replicate weights describe the whole design, so {given[0]}= cannot go with them. "
            "Drop that column; a finite population correction belongs in replicate_scale."
        )
    names = columns["replicates"]
    if len(set(names)) < max(len(names), 2):
        raise ValueError("replicates must list two or more different columns of weights.")
    if not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise ValueError(
            f"replicate_scale must be a positive number, not {scale!r}. The survey's guide gives "
            "it: for R replicates it is (R − 1)/R for a jackknife, 1/R for balanced half-samples, "
            "1/(R (1 − ρ)²) for Fay's method and 4/R for successive differences."
        )


def _in_order_of(source: Any, mask: Any) -> Any:
    """A Series is matched to a frame by its index, as in X[mask], if it has the frame's labels."""
    if not (isinstance(source, pd.DataFrame) and isinstance(mask, pd.Series)):
        return mask
    if mask.index.equals(source.index):
        return mask
    if mask.index.is_unique and source.index.isin(mask.index).all():
        return mask.loc[source.index]
    if mask.index.equals(pd.RangeIndex(len(source))):
        return mask
    raise ValueError(
        "The index of domain does not match that of X. To match them by position, pass "
        "domain.to_numpy()."
    )


def _first_rows(codes: Array) -> Array:
    """The first row that has each code."""
    first = np.zeros(codes.max() + 1, dtype=np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def _sum_by(groups: Array, units: Array, weights: Array, n_groups: int) -> Sparse:
    """The sum of the weights, with a row for each group and a column for each unit."""
    shape = n_groups, int(units.max()) + 1
    if math.prod(shape) > 4 * len(weights):
        return sparse.csr_array((weights, (groups, units)), shape=shape)
    sums = np.bincount(groups * shape[1] + units, weights, math.prod(shape))
    return sparse.csr_array(sums.reshape(shape))


def _stack(columns: list[Array], rows: Array) -> Array:
    return np.array([column[rows] for column in columns])


def _to_full_weights(columns: list[Array], weights: Array) -> Array:
    """What to multiply each row's replicates by, to make them weights on the scale of `weights`.

    Some agencies publish factors in place of weights. A row's factors average about 1, whereas
    its replicate weights average about its own weight.
    """
    rows = np.flatnonzero(weights)
    rows = rows[:: len(rows) // _BLOCK_ROWS + 1]
    means = _stack(columns, rows).mean(axis=0)
    ratio = means.sum() / weights[rows].sum()
    is_same_scale = 0.5 < ratio < 2 or ratio <= 0
    misfit_as_factors = np.abs(means - 1).sum()
    misfit_as_weights = np.abs(means - ratio * weights[rows]).sum()
    # On the weights' own scale, they are taken for what they are called unless that clearly fails.
    if misfit_as_factors < misfit_as_weights * (0.5 if is_same_scale else 1.0):
        return weights
    return np.full(len(weights), 1.0 if is_same_scale else 1 / ratio)


def _find_patterns(
    columns: list[Array], rows: Array, to_factors: Array, units: Array
) -> Patterns | None:
    """The distinct rows of replicate factors, unless there are too many to stand for clusters."""
    most = _PATTERNS_PER_REPLICATE * len(columns)
    # Rows whose rounded factors are equal get equal keys, and others almost surely do not.
    coefficients = np.random.default_rng(0).random(len(columns))
    for count in (_BLOCK_ROWS, len(rows)):
        keys = np.zeros(len(rows[:count]))
        for coefficient, column in zip(coefficients, columns, strict=True):
            keys += coefficient * np.round(column[rows[:count]] * to_factors[:count], 2)
        codes, distinct = pd.factorize(keys)
        if len(distinct) > most:
            return None
    first = _first_rows(codes)
    factors = (_stack(columns, rows[first]) * to_factors[first]).T
    return Patterns(factors, _sum_by(codes, units, np.ones(len(rows)), len(first)))
