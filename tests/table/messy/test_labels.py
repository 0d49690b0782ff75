"""Labels are matched by what they say, whatever their type or position."""

import pandas as pd
import pytest
from pytest import approx

from skcat import (
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    stats,
)
from skcat.exceptions import DataWarning
from tests.table.messy.cases import COUNTS, DRINKS, analyse, every_analysis, records

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LEVELS = ["low", "mid", "high"]


def test_a_crosstab_is_aligned_by_label():
    table = Table(pd.DataFrame([[3, 20], [18, 12]], ["yes", "no"], ["no", "yes"]))
    assert SymmetryFamily().fit(table).results_.pearson_chi2 == approx(5.4)
    kappa = MarginalModel(measure="kappa").fit(table).results_.params
    assert kappa.item() == approx(0.449064, abs=5e-7)


def test_a_category_that_one_variable_lacks_is_added():
    table = Table(pd.DataFrame([[10, 2], [3, 9], [4, 5]], list("abc"), list("ab")))
    test = stats.stuart_maxwell(table)
    assert (test.statistic, test.df) == approx((9.138462, 2), abs=5e-7)
    results = MarginalHomogeneity().fit(table).results_
    assert (results.deviance, results.df_resid) == approx((12.476649, 2), abs=5e-7)


@every_analysis
def test_spellings_of_one_label_agree(analysis):
    codes = records(labels=[1, 2, 3])
    expected = analyse(analysis, Table(COUNTS))
    for X in [
        Table(pd.DataFrame(COUNTS, [1, 2, 3], ["1", "2", "3"])),
        Table(pd.DataFrame(COUNTS, DRINKS, DRINKS).iloc[:, [2, 0, 1]]),
        codes.astype({"a": float}),
        codes.astype({"a": str, "b": "Int8"}),
        codes.astype({"a": pd.CategoricalDtype([3, 1, 2]), "b": "Float32"}),
    ]:
        assert analyse(analysis, X) == approx(expected)


@every_analysis
def test_any_type_of_label_and_name_works(analysis):
    expected = analyse(analysis, Table(COUNTS))
    for X in [
        records(labels=pd.date_range("2020-01-01", periods=3, tz="UTC")),
        records(labels=pd.interval_range(0, 3)),
        records(labels=pd.period_range("2020", periods=3, freq="Y")),
        records().astype("string"),
        records().set_axis(["first wave", "año"], axis=1),
        records().set_axis(["level", "margin"], axis=1),
        records(labels=[0, 1, 2]).set_axis(["n", "count"], axis=1),
        records().set_axis([2021, 2020], axis=1),
        records().set_axis(pd.MultiIndex.from_tuples([("q", 1), ("q", 2)]), axis=1),
    ]:
        assert analyse(analysis, X) == approx(expected)


@every_analysis
def test_booleans_and_arrow_types_work(analysis):
    pytest.importorskip("pyarrow")
    X = records(COUNTS[:2, :2], [False, True])
    expected = analyse(analysis, Table(COUNTS[:2, :2]))
    for other in (X, X.astype({"a": "boolean"}), X.convert_dtypes(dtype_backend="pyarrow")):
        assert analyse(analysis, other) == approx(expected)


@pytest.mark.parametrize("name", ["level", "margin"])
def test_a_clash_with_a_word_of_the_formula_is_named(name):
    X = records().rename(columns={"a": name})
    with pytest.raises(ValueError, match=f"'{name}' has two meanings"):
        MarginalModel(formula="level", strata=name).fit(X)


def test_gamma_follows_the_declared_order():
    model = MarginalModel(measure="gamma", categories={"a": LEVELS, "b": LEVELS})
    assert model.fit(records(labels=LEVELS)).results_.params.item() == approx(0.792079, abs=5e-7)


@pytest.mark.parametrize(
    "model",
    [
        MarginalModel(measure="gamma"),
        MarginalModel(measure="cumulative_logits", formula="level + margin"),
        MarginalHomogeneity(measure="mean"),
        LoglinearModel("a + b + linear(a):linear(b)"),
        SymmetryFamily("conditional"),
        SymmetryFamily("linear_diagonals"),
    ],
    ids=repr,
)
def test_a_guessed_order_is_shown(model):
    with pytest.warns(DataWarning, match="'high', 'low', 'mid'.*categories="):
        model.fit(records(labels=LEVELS))


@every_analysis
def test_labels_that_nearly_match_are_listed(analysis):
    with pytest.warns(DataWarning, match="'Yes', 'yes', 'yes.'"):
        analyse(analysis, records(labels=["Yes", "yes", "yes."]))


def test_blanks_never_agree():
    X = pd.concat([records([[6, 4], [4, 6]]), pd.DataFrame({"a": [""] * 10, "b": [" "] * 10})])
    kappa = MarginalModel(measure="kappa")
    with pytest.raises(ValueError, match=r"blank text.*10 of 30.*SupplementedMarginsModel"):
        kappa.fit(X)
    results = SupplementedMarginsModel(kappa).fit(X).results_
    assert (results.params.item(), results.nobs) == approx((0.2, 20))


def test_totals_are_not_data():
    X = records([[18, 7], [9, 16]])
    with pytest.warns(DataWarning, match="Dropped the totals"):
        table = Table(pd.crosstab(X.a, X.b, margins=True))
    results = LoglinearModel().fit(table).results_
    assert (results.pearson_chi2, results.df_resid) == approx((6.521739, 1), abs=5e-7)


def test_labels_stay_text_in_reports():
    labels = ["<b>", "a_b & 5%", "$x$"]
    summary = MarginalHomogeneity().fit(records(labels=labels)).summary()
    html, latex = summary.as_html(), summary.as_latex()
    assert "&lt;b&gt;" in html and "<b>" not in html
    assert r"a\_b \& 5\%" in latex and r"\$x\$" in latex
    assert all(label in str(summary) for label in labels)
