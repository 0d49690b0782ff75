"""Rows that are not individuals get a warning, and the call that it names gives the right table."""

import re

import numpy as np
import pandas as pd
import pytest

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    Table,
    TableClassifier,
    stats,
)
from skcat.datasets import load_koch, load_ohio, load_politics, load_verdicts
from skcat.exceptions import DataWarning
from tests.table.messy.cases import records

pytestmark = pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")

X = records([[30, 16, 0], [5, 25, 3], [1, 3, 20]], ["l", "m", "h"])
OHIO, KOCH = load_ohio(), load_koch()


def follow_the_remedy(X):
    """The table from the last call that the warning or error names."""
    with pytest.raises((DataWarning, ValueError)) as caught:
        Table.from_records(X)
    *_, call = re.findall(r"Table(?:\.\w+)?\(X[^)]*\)", str(caught.value))
    first = re.search(r"set X = (\S+)", str(caught.value))
    return eval(call, {"Table": Table, "X": eval(first[1]) if first else X})


PATTERNS = pd.DataFrame(np.random.default_rng(0).random((300, 8)) < 0.12).add_prefix("q")


@pytest.mark.parametrize(
    ("counts", "individuals"),
    [
        (X.groupby(["a", "b"], as_index=False).size(), X),
        (X.groupby(["a", "b"]).size().reset_index(), X),
        (X.value_counts().reset_index(name="people").iloc[:, [2, 0, 1]], X),
        (X.value_counts().reset_index(name="people").iloc[:, [0, 2, 1]], X),
        (X.a.value_counts().reset_index(name="people"), X[["a"]]),
        (PATTERNS.value_counts().reset_index(name="people"), PATTERNS),
        (load_politics().to_frame(name="people"), load_politics().to_records()),
        (load_verdicts().to_frame(name="people"), load_verdicts().to_records()),
        (X.value_counts(), X),
        (X.value_counts().to_frame(), X),
        (X.groupby(["a", "b"]).size().to_frame(), X),
        (X.groupby(["a", "b"]).size().to_frame("people"), X),
        (X.a.value_counts().to_frame(), X[["a"]]),
        (X.a.value_counts().rename_axis(None).to_frame("people"), X[["a"]]),
        (pd.crosstab(X.a, X.b).reset_index(), X),
    ],
)
def test_counts_passed_as_records(counts, individuals):
    table, expected = follow_the_remedy(counts), Table.from_records(individuals)
    assert table.shape == expected.shape
    assert sorted(table._data.counts) == sorted(expected._data.counts)


@pytest.mark.parametrize(
    ("long", "n_subjects"),
    [
        (OHIO, 537),
        (OHIO.sample(frac=0.98, random_state=0).set_axis(list("pqrs"), axis=1), 537),
        (OHIO.to_numpy(), 537),
        (KOCH.assign(id=KOCH.id.map("p{}".format)), 72),
        (KOCH[KOCH.id <= 6].rename(columns={"id": "PatientID"}), 6),
        (X.reset_index(names="who").melt("who"), 103),
    ],
)
def test_long_data_passed_as_records(long, n_subjects):
    assert follow_the_remedy(long).total == n_subjects


@pytest.mark.parametrize(
    "analyse",
    [
        lambda: LoglinearModel().fit(OHIO.drop(columns="age")),
        lambda: LoglinearModel().fit(OHIO.drop(columns="age").set_axis(list("pqr"), axis=1)),
        lambda: LoglinearModel().fit(OHIO.set_index(["id", "age"])),
        lambda: LoglinearModel().fit(KOCH.assign(id=KOCH.id % 36)),
        lambda: LoglinearModel().fit(OHIO, sample_weight=np.linspace(0.5, 2, 2148)),
        lambda: MarginalHomogeneity().fit(KOCH[["day", "y"]].rename(columns={"day": "visit"})),
        lambda: stats.estimate(OHIO, "odds_ratio", [("resp", "smoke")]),
        lambda: TableClassifier().fit(OHIO.drop(columns="resp"), OHIO.resp),
    ],
)
def test_other_long_data_point_to_from_long(analyse):
    with pytest.raises(DataWarning, match="from_long"):
        analyse()


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_subjects_may_be_strata():
    pairs = OHIO.query("age < 0 and id % 5 == 0")[["age", "resp", "id"]]
    wide = pairs.pivot(index="id", columns="age", values="resp")
    expected = stats.mcnemar(wide).statistic
    assert stats.mantel_haenszel(pairs).statistic == pytest.approx(expected)
    assert LoglinearModel(strata="id").fit(pairs).converged_


def test_a_column_in_by_is_not_one_more_time():
    table = Table.from_long(OHIO, subject="id", time="age", response="resp", by="smoke")
    pooled = MarginalHomogeneity().fit(table.margin(-2, -1, 0, 1)).results_
    assert MarginalHomogeneity().fit(table).results_.deviance == pytest.approx(pooled.deviance)
    with pytest.warns(DataWarning, match=r"'smoke' was compared with 'resp'"):
        stats.bowker(table)


def test_a_predictor_belongs_in_strata():
    model = GeneralizedLoglinear(["verdict"], formula="moral + fault")
    with pytest.raises(ValueError, match=r"strata=\['moral', 'fault'\]"):
        model.fit(load_verdicts())
    assert model.set_params(strata=["moral", "fault"]).fit(load_verdicts()).results_.df_resid == 2
