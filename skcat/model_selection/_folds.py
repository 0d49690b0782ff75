"""Split the individuals of a table into folds, at a cost that depends on its cells alone."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._limits import SPLIT_INDIVIDUALS
from skcat._table import Table, TableData
from skcat._typing import Array, Axes

# Counts this near a whole number are whole, and so is a total that is within this share of one.
_WHOLE = 1e-9
_WHOLE_TOTAL = 1e-12


class Fold(NamedTuple):
    train: Table
    test: Table


def split_table(data: TableData, strata: Axes, cv: Any, seed: int) -> list[Fold]:
    """Hold out each individual once, evenly within each stratum and pattern of gaps."""
    _check_size(data.total, cv)
    rng = np.random.default_rng(seed)
    if (pairs := data.design.folds(data, cv, rng)) is not None:
        return [Fold(Table._wrap(train), Table._wrap(test)) for train, test in pairs]
    rows, sizes, weights = _individuals(data.counts)
    keys = np.array([weights < 1, *(key[rows] for key in _group_keys(data, strata, rng))])
    order = np.lexsort(keys)
    rows = rows[order]
    sizes = sizes[order]
    weights = weights[order]
    group = np.append(0, np.diff(keys[:, order]).any(axis=0).cumsum())

    def table_of(chosen: Array) -> Table:
        counts = np.bincount(rows, chosen * weights, len(data.counts))
        return Table._wrap(replace(data, codes=data.codes[counts > 0], counts=counts[counts > 0]))

    return [
        Fold(table_of(sizes - test), table_of(test)) for test in _allocate(sizes, group, cv, rng)
    ]


def split_frequencies(frequencies: Array, cv: Any, rng: np.random.Generator) -> Array:
    """A row for each of `cv` equal folds, with the part of each frequency that it holds out."""
    _check_size(frequencies.sum(), cv)
    rows, sizes, weights = _individuals(frequencies)
    tests = _allocate(sizes, np.zeros_like(sizes), cv, rng)
    return np.array([np.bincount(rows, test * weights, len(frequencies)) for test in tests])


def _allocate(sizes: Array, group: Array, cv: int, rng: np.random.Generator) -> Iterator[Array]:
    """For each fold, how many of each set of individuals it holds out, evenly within groups."""
    bounds = np.append(0, _sum_by(group, sizes).cumsum())
    for fold in range(cv):
        # Systematic allocation runs on from one group to the next, so small groups spread evenly.
        held_out = _draw(sizes, group, np.diff((bounds + fold) // cv), rng)
        sizes = sizes - held_out
        yield held_out


def _check_size(total: float, cv: Any) -> None:
    if not isinstance(cv, Integral) or int(cv) < 2:
        raise ValueError(
            f"cv must be a number of folds, at least 2, not {cv!r:.60}. A splitter divides "
            "rows: use it on records, with scikit-learn's cross_val_score or GridSearchCV."
        )
    if total * (1 + _WHOLE_TOTAL) < int(cv):
        raise ValueError(
            f"cv={cv} folds need as many individuals, but the data have n_samples={total:.10g}. "
            "Weights are frequencies: if they are proportions, multiply them by the sample size."
        )
    SPLIT_INDIVIDUALS.check(int(total), "Cross-validation", "Compare the models by AIC or BIC.")


def _individuals(counts: Array) -> tuple[Array, Array, Array]:
    """Sets of identical individuals: their row of the table, their number, and the weight of each.

    A fractional count is one individual with a weight below 1. Sharing it among the folds would
    show every training fold a cell that it is then tested on.
    """
    whole = np.floor(counts + _WHOLE)
    full = np.flatnonzero(whole)
    partial = np.flatnonzero(counts - whole > _WHOLE)
    sizes = np.append(whole[full], np.ones(len(partial))).astype(np.int64)
    weights = np.append(np.ones(len(full)), (counts - whole)[partial])
    return np.append(full, partial), sizes, weights


def _group_keys(data: TableData, strata: Axes, rng: np.random.Generator) -> list[Array]:
    """Each row's pattern of gaps and its stratum, both numbered in a random order."""
    n_variables = len(data.names)
    patterns = cell_keys(data.codes < 0, [2] * n_variables, range(n_variables))
    stratum = cell_keys(data.codes + 1, [size + 1 for size in data.shape], strata)
    numbered = (np.unique(keys, return_inverse=True) for keys in (patterns, stratum))
    return [rng.permutation(len(distinct))[numbers] for distinct, numbers in numbered]


def _sum_by(group: Array, values: Array) -> Array:
    return np.bincount(group, values).astype(np.int64)


def _draw(pool: Array, group: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Draw `wanted[g]` individuals from each group without replacement, exactly and at any size.

    Mark each individual at random. If a group has too few marked, take them and go on with the
    rest; if too many, go on with the marked alone. All are treated alike, so the draw is
    hypergeometric, and each round leaves about the square root of the last one's error.
    """
    drawn = np.zeros_like(pool)
    while wanted.any():
        marked = rng.binomial(pool, (wanted / np.maximum(_sum_by(group, pool), 1))[group])
        n_marked = _sum_by(group, marked)
        taken = n_marked <= wanted
        drawn += marked * taken[group]
        pool = np.where(taken[group], pool - marked, marked)
        wanted = wanted - n_marked * taken
    return drawn
