"""Arguments as a hurried user gives them either work or are refused by name."""

import numpy as np
import pytest
from pytest import approx

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    stats,
)
from tests.table.messy.cases import COUNTS, records

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GROUPS = Table(np.stack([COUNTS, COUNTS.T + 2], axis=2), list("abg"))


@pytest.mark.parametrize("strata", ["g", 2, -1, np.int64(2), ("g",), np.array(["g"])], ids=repr)
@pytest.mark.parametrize("family", [MarginalHomogeneity, SymmetryFamily, GeneralizedLoglinear])
def test_ways_to_name_strata(family, strata):
    apart = sum(family().fit(Table(counts)).results_.deviance for counts in (COUNTS, COUNTS.T + 2))
    assert family(strata=strata).fit(GROUPS).results_.deviance == approx(apart)


@pytest.mark.parametrize("margins", [("a", "b"), (0, 1), range(2), [["a"], ["b"]]], ids=repr)
def test_ways_to_name_margins(margins):
    pooled = MarginalHomogeneity().fit(GROUPS.margin("a", "b")).results_
    assert MarginalHomogeneity(margins).fit(GROUPS).results_.deviance == approx(pooled.deviance)


def test_integer_labels_are_names_before_they_are_positions():
    X = GROUPS.to_records().set_axis([2, 1, 0], axis=1)
    expected = SymmetryFamily(strata="g").fit(GROUPS).results_.deviance
    assert SymmetryFamily(strata=0).fit(X).results_.deviance == approx(expected)
    assert LoglinearModel("`2`*`1` + `0`").fit(X).results_.df_resid == 8


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LoglinearModel(3), "formula must be"),
        (LoglinearModel("a + c"), "'c'"),
        (LoglinearModel(coding=np.array(["dummy", "effect"])), "coding must be"),
        (LoglinearModel(offset=[[1, 2], [3]]), "offset must be a rectangular"),
        (LoglinearModel(strata="c"), "Unknown variable 'c'"),
        (LoglinearModel(strata=5), "Unknown variable 5"),
        (LoglinearModel(strata=["a", "b"]), "no response"),
        (LoglinearModel(verbose="yes"), "verbose must be"),
        (LoglinearModel(categories={"a": [[0], [1], [2]]}), "categories of 'a'"),
        (LoglinearModel(structural_zeros=np.zeros((2, 2, 2))), "structural zero"),
        (LoglinearModel(scores=[1, 2, 3]), "scores must map"),
        (MarginalHomogeneity("a"), "two or more margins"),
        (MarginalHomogeneity({"a", "b"}), "margins must be a list"),
        (MarginalHomogeneity(measure="means"), "'means'"),
        (MarginalModel(design=1), "design has shape"),
        (MarginalModel(design=np.array(1)), "design has shape"),
        (MarginalModel(offset=[[1, 2], [3]]), "offset must be a rectangular"),
        (MarginalModel(formula=["level"]), "formula must be text"),
        (SymmetryFamily("quasi"), "kind must be one of"),
        (SupplementedMarginsModel(LoglinearModel), "must be a skcat model"),
        (SimultaneousModel(LoglinearModel()), "models must be a list"),
    ],
)
def test_a_wrong_argument_is_named(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(Table(COUNTS, list("ab")))


@pytest.mark.parametrize("formula", ["1", "margin"])
def test_cumulative_logits_without_their_levels(formula):
    model = GeneralizedLoglinear(measure="cumulative_logits", formula=formula)
    with pytest.warns(UserWarning, match="no 'level'"), pytest.raises(ValueError, match="a=1"):
        model.fit(Table(COUNTS, list("ab")))


def test_alpha_must_be_a_number():
    with pytest.raises((ValueError, TypeError), match="alpha"):
        stats.estimate(records(), "kappa", alpha="0.05")


def test_a_design_with_no_parameters_fixes_the_expected_counts():
    model = LoglinearModel(design=np.zeros((9, 0)))
    with pytest.raises(ValueError, match="contradict"):
        model.fit(Table(COUNTS))
    results = model.set_params(offset=np.log(COUNTS.mean())).fit(Table(COUNTS)).results_
    assert results.fittedvalues.to_numpy() == approx(COUNTS.mean())
    assert results.params.empty
