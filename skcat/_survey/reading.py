"""A survey's design, read from the columns of its records."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._checks import check_choice
from skcat._survey.calibration import Calibrated, Raking, read_raking
from skcat._survey.replicates import ReplicateColumns, Replicates, read_scales
from skcat._survey.variances import (
    Clusters,
    ClusterSample,
    Multistage,
    SurveyVariance,
    first_rows,
    first_true,
    number_pairs,
    sum_by,
)
from skcat._table.reading.columns import Column, read_column, read_numbers
from skcat._table.reading.source import column_names, find_columns, is_column_name, select_values
from skcat._table.roles.subjects import read_identifiers
from skcat._table.rows import MISSING, recode
from skcat._typing import Array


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
    calibrate: Any = None
    mse: bool = False

    @property
    def has_clusters(self) -> bool:
        """Whether rows may be dependent, as the clusters or the replicate weights say."""
        return self.cluster is not None or self.replicates is not None


class StratumLabels(NamedTuple):
    """The name of the design's column of strata, and each stratum's value in it."""

    name: Hashable
    values: Any


class Frequencies(NamedTuple):
    """What the rows of a regression stand for, where that is not one individual each.

    Each entry is one of the source's `rows`, which may repeat. It stands for `counts` individuals,
    and belongs to one of the `subjects`, of whom there are `copies` equal ones.
    """

    rows: Array
    counts: Array
    subjects: Array
    copies: Array


class _RakedRows(NamedTuple):
    """The rows that have weight, their cells, and each cell's raking factor."""

    raking: Raking
    rows: Array
    cells: Array
    factors: Array


class Sample:
    """The design's columns of every row of a source, whether or not it is in the domain.

    `rows` are those to analyse: in the domain, and with a weight that is not zero. A regression
    may give no weights, or lack them in rows that it does not fit, such as missed visits.
    """

    def __init__(self, source: Any, options: DesignOptions, for_regression: bool = False) -> None:
        check_choice("lonely", options.lonely, ("error", "certainty", "adjust"))
        self._source = source
        self._options = options
        self._columns = _find_design_columns(column_names(source), options)
        self.names = tuple(dict.fromkeys(name for own in self._columns.values() for name in own))
        self._values = select_values(source, list(self.names))
        self._frequencies: Frequencies | None = None
        self._identifiers: dict[Hashable, Array] = {}
        weights = self._read_weights(for_regression)
        self._lacks_weight = np.isnan(weights)
        self._given_weights = np.where(self._lacks_weight, 0.0, weights).astype(float)
        self.n_rows = len(weights)
        self.rows = np.flatnonzero(self._read_domain(self.n_rows) & (weights != 0))
        if not len(self.rows):
            raise ValueError("No row with a positive weight lies in the domain.")

    def require_weights(self, rows: Array) -> None:
        if len(gaps := rows[self._lacks_weight[rows]]):
            raise ValueError(
                f"The weight in column {self._options.weights!r} is missing in row {gaps[0]}."
            )

    def expand(self, frequencies: Frequencies) -> None:
        """From now on the rows are the entries of `frequencies`. Call it before any is raked."""
        self._frequencies = frequencies
        self._values = {name: own[frequencies.rows] for name, own in self._values.items()}
        self._given_weights = self._given_weights[frequencies.rows]

    @property
    def _counts(self) -> Array | float:
        return 1.0 if self._frequencies is None else self._frequencies.counts

    @cached_property
    def strata(self) -> Array:
        if names := self._columns["stratum"]:
            return self._read_identifiers(names[0], "stratum")
        return np.zeros(len(self._given_weights), dtype=np.intp)

    @property
    def n_stages(self) -> int:
        return max(len(self._columns["cluster"]), 1)

    def identifiers(self, n_stages: int) -> dict[Hashable, Array]:
        """Each row's codes in the column of strata, and in those of the first stages' clusters."""
        codes = dict.fromkeys(self._columns["stratum"], self.strata)
        for name in self._columns["cluster"][:n_stages]:
            codes[name] = self._read_identifiers(name, "cluster")
        return codes

    def stratum_labels(self) -> StratumLabels | None:
        if names := self._columns["stratum"]:
            return StratumLabels(names[0], self._values[names[0]][first_rows(self.strata)])
        return None

    @cached_property
    def weights(self) -> Array:
        """Each row's final weight, on the population's scale."""
        weights = self._given_weights * self._counts
        if (raked := self._raked) is not None:
            weights[raked.rows] *= raked.factors[raked.cells]
        return weights

    @cached_property
    def _raked(self) -> _RakedRows | None:
        if self._options.calibrate is None:
            return None
        weights = self._given_weights * self._counts
        rows = np.flatnonzero(weights)
        in_source = rows if self._frequencies is None else self._frequencies.rows[rows]
        raking, cells = read_raking(self._source, self._options.calibrate, in_source)
        factors = raking.factors(cells, weights[rows])
        raking.warn_if_extreme(cells, weights[rows], factors)
        return _RakedRows(raking, rows, cells, factors)

    def variance(self, rows: Array, units: Array, scale: float) -> SurveyVariance:
        """The variance for the `units` of some `rows`, whose weights are multiplied by `scale`."""
        variance: SurveyVariance
        if self._columns["replicates"]:
            variance = self._replicates(rows, units, scale)
        elif self._raked is not None:
            variance = self._calibrated(self._raked, rows, units, scale)
        else:
            variance = self._clusters(rows, units, scale)
        if variance.df < 1:
            raise ValueError(
                "The design has no degrees of freedom, so no variance can be estimated: no stratum "
                "has two clusters with rows in the domain, or the replicate weights are all alike."
            )
        return variance

    # Columns

    def _place(self, row: int) -> str:
        return f"row {row if self._frequencies is None else self._frequencies.rows[row]}"

    def _read_finite(self, name: Hashable, what: str, may_lack: bool = False) -> Array:
        numbers = np.asarray(self._values[name])
        # Floats are not copied, since replicate weights are most of a file.
        if numbers.dtype.kind != "f":
            numbers = read_numbers(numbers, lambda row: f"{self._place(row)} of column {name!r}")
        is_wrong = np.isinf(numbers) if may_lack else ~np.isfinite(numbers)
        if (row := first_true(is_wrong)) is not None:
            fault = "missing" if np.isnan(numbers[row]) else "infinite"
            raise ValueError(f"The {what} in column {name!r} is {fault} in {self._place(row)}.")
        return numbers

    def _read_weights(self, may_lack: bool) -> Array:
        if not self._columns["weights"]:
            if not may_lack or self._columns["replicates"]:
                raise ValueError("weights must name the column of sampling weights.")
            (first,) = select_values(self._source, [column_names(self._source)[0]]).values()
            return np.ones(len(first))
        (name,) = self._columns["weights"]
        weights = self._read_finite(name, "weight", may_lack)
        if (row := first_true(weights < 0)) is not None:
            raise ValueError(
                f"The weight in column {name!r} is negative in row {row}: {weights[row]:.10g}."
            )
        return weights

    def _read_identifiers(self, name: Hashable, what: str) -> Array:
        if name in self._identifiers:
            return self._identifiers[name]
        codes, _ = read_identifiers(self._values[name], name)
        if (row := first_true(codes < 0)) is not None:
            raise ValueError(
                f"The {what} in column {name!r} is missing in {self._place(row)}. Every row "
                "shapes the design, even outside the domain."
            )
        self._identifiers[name] = codes.astype(np.intp)
        return self._identifiers[name]

    def _read_domain(self, n_rows: int) -> Array:
        given = self._options.domain
        if given is None:
            return np.ones(n_rows, dtype=bool)
        if self._columns["domain"]:
            where = f"Column {given!r}"
            flags = np.asarray(self._values[self._columns["domain"][0]])
        else:
            where = "domain"
            flags = np.asarray(_in_order_of(self._source, given))
        if flags.shape != (n_rows,):
            raise ValueError(
                f"domain must name a column, or be True or False for each of {n_rows} rows."
            )
        if flags.dtype == bool:
            return flags
        column = read_column(flags, where)
        is_flag = np.array([label in (0, 1) for label in column.labels] + [False])
        if (row := first_true(~is_flag[column.codes])) is not None:
            raise ValueError(f"{where} must be True or False, but is {flags[row]!r} in row {row}.")
        return np.array(column.labels, dtype=bool)[column.codes]

    # Strata, clusters and stages

    def _clusters(self, rows: Array, units: Array, scale: float) -> ClusterSample:
        """A stage for each column of `cluster` or `fpc`. One with no cluster draws subjects."""
        clusters = self._columns["cluster"]
        populations = self._columns["fpc"]
        weights = self.weights[rows] * scale
        stages = []
        within = self.strata
        # For each group that this stage draws within, the product of the sampling fractions above.
        fractions = np.ones(within.max() + 1)
        for number, (name, population) in enumerate(zip_longest(clusters or [None], populations)):
            cluster, stratum, copies = self._read_stage(name, within)
            sizes = np.bincount(stratum, copies)
            correction = np.ones(len(sizes))
            if population is not None:
                correction = 1 - sizes / self._read_population(population, within, sizes, number)
            if self._options.lonely == "error":
                self._refuse_lonely((sizes == 1) & (correction * fractions > 0), within, number)
            if self._options.lonely == "certainty":
                correction[sizes == 1] = 0.0
            totals = sum_by(cluster[rows], units, weights, len(stratum))
            stages.append(Clusters.of(totals, stratum, correction * fractions, copies))
            fractions = (fractions * (1 - correction))[stratum]
            within = cluster
            if not fractions.any():
                break
        names = [*map(str, clusters), *["rows"] * (len(populations) - len(clusters))]
        if len(names) < 2:
            return stages[0]
        return Multistage(tuple(stages), tuple(names), df=stages[0].df)

    def _read_stage(self, name: Hashable | None, within: Array) -> tuple[Array, Array, Array]:
        """Each row's cluster, and each cluster's stratum and copies, given the rows' strata."""
        if name is not None:
            cluster, stratum, _ = number_pairs(within, self._read_identifiers(name, "cluster"))
        elif self._frequencies is not None:
            cluster, stratum, _ = number_pairs(within, self._frequencies.subjects)
            return cluster, stratum, self._frequencies.copies[first_rows(cluster)]
        else:
            cluster = np.arange(len(within))
            stratum = within
        return cluster, stratum, np.ones(len(stratum), dtype=np.intp)

    def _refuse_lonely(self, is_lonely: Array, within: Array, stage: int) -> None:
        if (row := first_true(is_lonely[within])) is not None:
            names = [*self._columns["stratum"], *self._columns["cluster"][:stage]]
            place = ", ".join(f"{name}={self._values[name][row]}" for name in names)
            if stage:
                raise ValueError(
                    f"The cluster {place} ({self._place(row)}) has only one unit of stage "
                    f"{stage + 1}, so its variance at that stage cannot be estimated. Pass "
                    'lonely="certainty" to leave that variance out, or lonely="adjust" for one '
                    "that errs upward."
                )
            where = f"Stratum {place} ({self._place(row)})" if place else "The sample"
            raise ValueError(
                f"{where} has only one cluster, so its variance cannot be estimated. Merge it "
                'with a similar stratum, or pass lonely="certainty" if the cluster was sure to be '
                'drawn, or lonely="adjust" to measure it from the overall mean.'
            )

    def _read_population(self, name: Hashable, within: Array, sizes: Array, stage: int) -> Array:
        """The number of clusters from which each stratum, or cluster of the stage above, drew."""
        whole = "cluster" if stage else "stratum"
        given = self._read_finite(name, "population size").astype(float)
        population = given[first_rows(within)]
        if (row := first_true(given != population[within])) is not None:
            raise ValueError(
                f"The population size in column {name!r} must be the same throughout a {whole}, "
                f"but is {given[row]:.10g} in {self._place(row)} and "
                f"{population[within[row]]:.10g} before it."
            )
        if (row := first_true(given < sizes[within])) is not None:
            raise ValueError(
                f"The population size in column {name!r} is {given[row]:.10g} in "
                f"{self._place(row)}, which is smaller than its sample of "
                f"{sizes[within[row]]:.0f} clusters. fpc is the number of clusters in the "
                f"{whole}'s population, not a sampling fraction."
            )
        return population

    def _calibrated(self, raked: _RakedRows, rows: Array, units: Array, scale: float) -> Calibrated:
        n_units = int(units.max()) + 1
        unit_of_row = np.full(len(self.weights), -1)
        unit_of_row[rows] = units
        parts, part_units, cells = number_pairs(unit_of_row[raked.rows], raked.cells)
        sample = self._clusters(raked.rows, parts, scale)
        df = sample.df_within(np.where(part_units < 0, -1, 0), 1)[0]
        return Calibrated(
            sample, raked.raking, raked.factors, cells, part_units, n_units, df=int(df)
        )

    # Replicate weights

    def _replicates(self, rows: Array, units: Array, scale: float) -> Replicates:
        names = self._columns["replicates"]
        raked = self._raked
        scales = read_scales(self._options.replicate_scale, names)
        given = {name: self._read_finite(name, "weight") for name in names}
        columns = ReplicateColumns(given, self._given_weights)

        def adjust(weights: Array, whose: str) -> Array:
            weights *= self._counts
            if raked is not None:
                factors = raked.raking.factors(raked.cells, weights[raked.rows], whose)
                weights[raked.rows] *= factors[raked.cells]
            return weights * scale

        return Replicates(
            totals=columns.totals(rows, units, adjust),
            full=np.bincount(units, self.weights[rows] * scale),
            scales=scales,
            mse=bool(self._options.mse),
            patterns=columns.patterns(rows, units),
            calibration="" if raked is None else raked.raking.describe(),
            df=columns.df(rows),
        )


def read_variable(values: Any, name: Hashable, rows: Array) -> Column:
    """Some `rows` of a column, with the labels of `within_domain`."""
    column = read_column(values, name)
    if len(rows) == len(column.codes):
        return column
    is_inside = np.zeros(len(column.codes), dtype=bool)
    is_inside[rows] = True
    column = within_domain(column, is_inside)
    return column._replace(codes=column.codes[rows])


def within_domain(column: Column, is_inside: Array) -> Column:
    """Rows outside become gaps. A label that occurs only there is dropped, even if declared."""
    codes = np.where(is_inside, column.codes, MISSING)
    inside = np.bincount(codes[codes >= 0], minlength=len(column.labels)) > 0
    anywhere = np.bincount(column.codes[column.codes >= 0], minlength=len(column.labels)) > 0
    is_kept = inside | ~anywhere
    labels = tuple(label for label, keep in zip(column.labels, is_kept, strict=True) if keep)
    codes = recode(codes, np.where(is_kept, np.cumsum(is_kept) - 1, MISSING))
    return column._replace(codes=codes, labels=labels)


def _find_design_columns(
    names: Sequence[Hashable], options: DesignOptions
) -> dict[str, list[Hashable]]:
    """The columns that have each role, once the roles are known to go together."""
    columns = {}
    for role in ("weights", "stratum", "cluster", "fpc", "replicates"):
        given = getattr(options, role)
        has_stages = role in ("cluster", "fpc")
        keys = given if has_stages and isinstance(given, list | tuple) else [given]
        if role != "replicates" and given is not None and not all(map(is_column_name, keys)):
            kind = ", or a list with one for each stage" if has_stages else ""
            raise TypeError(f"{role} must be the name of one column of X{kind}, not {given!r:.60}.")
        columns[role] = find_columns(names, given)
    is_named = is_column_name(options.domain)
    columns["domain"] = find_columns(names, options.domain) if is_named else []
    if len(columns["fpc"]) > len(columns["cluster"]) + 1:
        raise ValueError(
            f"fpc has {len(columns['fpc'])} stages, so cluster must name the units of each, or of "
            "all but the last if those are the rows."
        )
    _check_replicates(columns, options)
    return columns


def _check_replicates(columns: dict[str, list[Hashable]], options: DesignOptions) -> None:
    names = columns["replicates"]
    if not isinstance(options.mse, bool | np.bool_):
        raise TypeError(f"mse must be True or False, not {options.mse!r:.60}.")
    if not names:
        if options.mse or options.replicate_scale is not None:
            given = "mse" if options.mse else "replicate_scale"
            raise ValueError(f"{given} goes with replicates=, the replicate weights.")
        return
    if roles := [role for role in ("stratum", "cluster", "fpc") if columns[role]]:
        raise ValueError(
            f"Replicate weights describe the whole design, so {roles[0]}= cannot go with them. "
            "Drop that column; a finite population correction belongs in replicate_scale."
        )
    if len(set(names)) < max(len(names), 2):
        raise ValueError("replicates must list two or more different columns of weights.")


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
