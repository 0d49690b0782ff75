"""Clean data give no warning, in any form."""

import numpy as np
import pandas as pd
import pytest

from skcat import Table
from skcat import datasets as bundled
from tests.datasets.test_loaders import TABLES

pytestmark = pytest.mark.filterwarnings("error")

SCALES = [
    *(range(1, top + 1) for top in (2, 3, 5, 7, 9, 10)),
    *(range(top + 1) for top in (1, 9, 10)),
    range(-2, 3),
    range(-9, 10),
    range(0, 101, 10),
    range(95, 100),
    [-1, 1],
    [-2, -1, 1, 2],
    [0, 50, 100],
    [1, 2, 4, 8],
    [1, 3, 9],
    [0, 1, 2, 3, 7],
    [0, 33, 66, 99],
    [50, 90, 95, 99],
    [3, 4, 5, 6, 8],
    [0.5, 1, 2.5],
    ["None", "Some", "All"],
    ["Yes", "No", "Don't know", "Unknown"],
    ["-", "+", "++"],
    ["A", "A-", "A+", "B"],
    ["AA", "Aa", "aa"],
    ["NA", "EU", "AS"],
    ["N", "E", "S", "W"],
    ["0", "1", "2", "3+"],
    ["1-2", "12", "1/2", "1 2"],
]


def in_every_form(X):
    """Tabulate records as they are, as counts, and as a list of cells."""
    counts = X.value_counts(dropna=False)
    tables = [
        Table.from_records(X),
        Table(counts),
        Table.from_records(counts.reset_index(), "count"),
    ]
    if X.shape[1] == 2 and not X.isna().any(axis=None):
        tables.append(Table(pd.crosstab(X.iloc[:, 0], X.iloc[:, 1])))
    assert {table.total for table in tables} == {len(X)}


@pytest.mark.parametrize("loader", TABLES)
def test_bundled_tables(loader):
    table = getattr(bundled, loader)()
    assert Table.from_records(table.to_frame(), "count").total == table.total
    in_every_form(table.to_records().astype(object))
    if not table._data.has_gaps:
        assert Table(table.to_numpy()).total == table.total


@pytest.mark.parametrize("scale", SCALES, ids=str)
def test_clean_scales(scale):
    rng = np.random.default_rng(0)
    for n_rows, n_variables in ((25, 2), (40, 3), (100, 6), (1000, 2)):
        shares = rng.dirichlet(np.full(len(scale), 4))
        in_every_form(
            pd.DataFrame(rng.choice(scale, (n_rows, n_variables), p=shares)).add_prefix("q")
        )


def test_counts_of_events_are_not_missing_codes():
    rng = np.random.default_rng(0)
    for mean in np.linspace(0.5, 3, 40):
        assert Table.from_records(rng.poisson(mean, (100, 3))).total == 100


def test_one_large_family_is_not_a_missing_code():
    """The siblings and spouses of the Titanic's passengers."""
    siblings = np.repeat([0, 1, 2, 3, 4, 5, 8], [891, 319, 42, 20, 22, 6, 9])
    assert Table.from_records(siblings[:, None]).total == 1309


def test_fractional_counts_and_weights():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(3, size=(100, 2)), columns=["a", "b"])
    for decimals in [1, 2, 3, 12] * 5:
        counts = rng.uniform(2, 80, (3, 3)).round(decimals)
        assert Table(pd.DataFrame(counts)).total == pytest.approx(counts.sum())
        for weights in (rng.uniform(1, 3, 100).round(decimals), rng.dirichlet([5] * 100) * 100):
            assert Table.from_records(X.assign(w=weights), "w").total == pytest.approx(
                weights.sum()
            )
    for counts in ([[50.5, 49.5], [30, 70]], [[60, 40], [30, 70]], [[20, 3.333], [6.667, 15]]):
        assert Table(counts).total == pytest.approx(np.sum(counts))


def test_a_rating_may_be_named_like_counts():
    X = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (50, 12))).rename(columns={3: "size"})
    assert Table.from_records(X).total == 50
