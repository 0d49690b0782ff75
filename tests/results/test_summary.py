import csv
import io
import pickle
import re
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.iolib.summary import Summary

from skcat import (
    ConstraintFitter,
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    Results,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
    Table,
    datasets,
)
from skcat._results.summary.draft import Priority, write_summary

pytestmark = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)
VISION = datasets.load_vision()
SPARSE = Table([[5, 1, 2], [0, 3, 1], [1, 0, 7]])
AWKWARD = ["<b>", "a_b & 5%", "$x$", r"\end{y}", 'say "a, b"', "=1+1", "-x", "@β", "[two\nlines"]


def words(summary):
    return " ".join(str(summary).split())


def section(summary, title):
    """A table's numbers by the first label of each row."""
    (table,) = (table for table in summary.tables if table.title.startswith(title))
    return {row[0]: row[1:] for row in table.data[1:]}


def test_a_model_of_margins():
    model = MarginalHomogeneity().fit(VISION)
    summary = model.summary()
    assert isinstance(summary, Summary)
    for expected in (
        "The distribution of right and left is the same",
        "2 variables, 16 cells, 16 occupied",
        "N = 7,477",
        "multinomial",
        "maximum likelihood",
        "Likelihood ratio G² 11.9872 3 0.0074",
        "right highest 0.2643 0.2596 0.0047 2.391",
    ):
        assert expected in words(summary)
    assert summary.extra_txt is None
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


def test_parameters_and_alpha():
    results = LoglinearModel().fit(VISION).results_
    rows = section(results.summary(alpha=0.1), "Parameters")
    assert list(rows) == list(results.params.index)
    shown = np.array([row[:2] + row[4:] for row in rows.values()], dtype=float)
    expected = np.column_stack([results.params, results.bse, results.conf_int(0.1)])
    assert_allclose(shown, expected, atol=5e-5)
    with pytest.raises(ValueError, match="alpha"):
        results.summary(alpha=5)


def test_a_tail_probability_keeps_its_digits():
    results = LoglinearModel().fit(Table([[200, 10], [10, 200]])).results_
    shown = section(results.summary(), "Tests of fit")["Pearson X²"][-1]
    assert_allclose(float(shown), results.gof.pvalue["pearson"], rtol=5e-3)


@pytest.mark.parametrize(
    ("method", "name"), [("wls", "Wald"), ("gee", "Neyman"), ("mdi", "Discrimination information")]
)
def test_the_method_has_its_own_test(method, name):
    summary = MarginalHomogeneity(method=method).fit(VISION).summary()
    assert f"{name} (this method's own test)" in str(summary)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_failure_to_converge_heads_the_report():
    summary = MarginalHomogeneity(max_iter=1).fit(SPARSE).summary()
    assert "NOT CONVERGED" in str(summary).splitlines()[0]


@pytest.mark.parametrize("method", ["ml", "wls"])
def test_the_partition(method):
    table, own = datasets.load_politics(), {"ml": "likelihood_ratio", "wls": "wald"}[method]
    parts = {
        v: MarginalHomogeneity([f"{v}_feb", f"{v}_mar"], method=method) for v in ("vote", "pm")
    }
    model = SimultaneousModel(list(parts.items())).fit(table)
    rows = section(model.summary(), "Partition")
    alone = [part.fit(table).results_.gof.statistic[own] for part in parts.values()]
    total = model.results_.gof.statistic[own]
    shown = np.array([row[:2] for row in rows.values()], dtype=float)
    assert_allclose(shown.T, [[*alone, total - sum(alone), total], [2, 2, 0, 4]], atol=1e-4)


def test_incomplete_data():
    rows = [("x", "x"), ("x", "y"), ("y", "x"), ("y", "y"), ("x", None), (None, "y"), (None, None)]
    model = SupplementedMarginsModel(SymmetryFamily(), information="expected")
    model.fit(pd.DataFrame(rows, columns=["a", "b"]), sample_weight=[20, 9, 12, 25, 7, 4, 3])
    summary = model.summary()
    sizes = {name: row[0] for name, row in section(summary, "Patterns").items()}
    assert sizes == {"(none: complete cases)": "66", "b": "7", "a": "4"}
    assert "3 more individuals, with no response" in words(summary)
    assert "Information expected" in words(summary)
    assert f"{model.results_.mcar_test.statistic:.4f} 2" in words(summary)
    fit = model.results_._fit
    vars(fit.likelihood)["saturated"] = replace(fit.saturated, converged=False)
    assert "saturated fit did not converge" in words(model.summary())


def test_no_standard_error_for_an_unidentified_parameter():
    frame = pd.DataFrame([(0, None), (1, None), (None, 0), (None, 1)], columns=["a", "b"])
    model = SupplementedMarginsModel(LoglinearModel("a*b")).fit(
        frame, sample_weight=[14, 14, 8, 20]
    )
    assert set(list(section(model.summary(full=True), "Parameters").values())[-1]) == {"NaN"}
    assert "Never observed together: a and b" in words(model.summary())


def test_starts_that_differ():
    fit = MarginalHomogeneity().fit(VISION).results_._fit
    results = Results(replace(fit, solution=replace(fit.solution, losses=(1.0, 1.0, 2.0))))
    assert "2 different optima, with the statistics 11.9872; 13.9872" in words(results.summary())


@pytest.mark.parametrize(
    ("model", "table", "note"),
    [
        (LoglinearModel(), SPARSE, "of the 9 cells, 9 expect less than 5"),
        (MarginalHomogeneity(), Table([[2, 1], [2, 1]]), "of the 4 marginal cells"),
        (MarginalHomogeneity(), Table([[30, 1], [2, 40]]), "X² sums over these cells"),
        (GeneralizedLoglinear(), Table([[9, 4, 0], [3, 8, 0], [2, 1, 0]]), "NaN or infinite"),
        (SymmetryFamily(), Table([[5, 0, 2], [0, 3, 1], [1, 4, 7]]), "df nominal df"),
        (LoglinearModel(design=np.ones((9, 2))), SPARSE, "design that depend on each other"),
        (LoglinearModel("x0*x1", structural_zeros=[(1, 0)]), SPARSE, "Because of structural zeros"),
        (LoglinearModel(strata="x0"), Table([[10, 20], [17, 23]]), "z is NaN"),
        (MarginalModel(measure="kappa", formula="0"), VISION, "reports no parameters"),
        (
            MarginalModel(["x0"], measure="mean", formula="0", offset=[1.9], method="wls"),
            Table([30, 20, 5]),
            "Some fitted cells are negative",
        ),
    ],
)
def test_notes(model, table, note):
    assert note in words(model.fit(table).summary())


def test_only_the_full_summary_has_undefined_tests_and_their_reasons():
    model = LoglinearModel().fit(SPARSE)
    short, full = model.summary(), model.summary(full=True)
    assert list(section(short, "Tests of fit")) == ["Likelihood ratio G²", "Pearson X²"]
    assert len(section(full, "Tests of fit")) == 6
    assert "NaN" not in str(short)
    assert "they divide by each count" in words(full)
    assert "Wald statistic is NaN. The observed covariance matrix is sing" in words(full)


def test_the_methods_own_test_is_one_of_three():
    rows = section(MarginalHomogeneity(method="mdi").fit(VISION).summary(), "Tests of fit")
    assert [name.split()[0] for name in rows] == ["Likelihood", "Pearson", "Discrimination"]


@pytest.mark.parametrize(
    "model", [LoglinearModel("x0*x1"), ConstraintFitter(), GeneralizedLoglinear()]
)
def test_a_small_sparse_study_fits_on_a_screen_and_loses_no_estimate(model):
    rng = np.random.default_rng(0)
    answers = rng.integers(2, 6, (30, 1)) + rng.integers(-1, 2, (30, 2))
    model.set_params(categories={"x0": range(1, 10), "x1": range(1, 10)}).fit(answers)
    short, full, results = model.summary(), model.summary(full=True), model.results_
    assert len(str(short).splitlines()) <= 62
    assert [each.title for each in short.tables] == [each.title for each in full.tables]
    assert list(section(full, "Parameters")) == list(results.params.index)
    *shown, folded = section(short, "Parameters")
    assert shown == list(results.params.index[results.bse > 0])
    assert folded.startswith(f"({len(results.params) - len(shown)} more")


def test_a_long_table_of_margins_keeps_its_largest_residuals():
    results = MarginalHomogeneity().fit(records(2000, 12, 4)).results_
    (table,) = (each for each in results.summary().tables if each.title.startswith("Observed"))
    shown = sorted(abs(float(row[-1])) for row in table.data[1:])
    assert 8 <= len(shown) < 48
    largest = np.sort(results.measure()["resid_adjusted"].abs())[-len(shown) :]
    assert_allclose(shown, largest, atol=1e-3)
    assert len(results.summary(full=True).tables[-1].data) == 1 + 48


def test_the_gravest_note_comes_first_and_none_twice():
    def write(draft):
        draft.note("a gap", Priority.EXPLANATION)
        draft.note("a detail", Priority.DETAIL)
        draft.note("unsound", Priority.CRITICAL)

    notes = [write_summary({"a": write, "b": write}, 0.05, full).extra_txt for full in (0, 1)]
    assert notes[0].splitlines() == ["Notes", "[1] unsound", "[2] a gap"]
    assert notes[1] == notes[0] + "\n[3] a detail"


def records(n_rows, n_columns, n_levels):
    return np.random.default_rng(0).integers(n_levels, size=(n_rows, n_columns))


@pytest.mark.parametrize(
    ("model", "data", "expected"),
    [
        (MarginalHomogeneity(), records(5000, 40, 5), ["9.09e+27 cells", "Of 200 values"]),
        (
            LoglinearModel([(i, i + 1) for i in range(99)]),
            records(500, 100, 2),
            ["1.27e+30 cells", "Cochran", "too large to keep its decimals", "results.params"],
        ),
        (
            MarginalHomogeneity(strata=[2]),
            np.column_stack([records(40_000, 2, 2), np.arange(40_000) % 2000]),
            ["2,000 strata", "many small strata"],
        ),
        (ConstraintFitter(), records(50, 40, 5), ["table of parameters is left out"]),
    ],
)
def test_large_tables_give_short_reports(model, data, expected):
    summary = model.fit(data).summary()
    lines = str(summary).splitlines()
    assert len(lines) < 200
    assert max(map(len, lines)) <= 100
    assert [text for text in expected if text not in words(summary)] == []


@pytest.fixture(scope="module")
def awkward():
    counts = np.random.default_rng(0).integers(1, 9, size=(9, 9))
    counts[0], counts[:, 0] = 0, 0
    names = ["<i>&", "+$n$_" + "long " * 30]
    return MarginalHomogeneity().fit(Table(counts, names, dict.fromkeys(names, AWKWARD))).summary()


def test_labels_in_text(awkward):
    assert max(map(len, str(awkward).splitlines())) <= 100
    assert all(label.replace("\n", r"\n") in str(awkward) for label in AWKWARD)


def test_labels_in_html(awkward):
    page = ElementTree.fromstring(f"<div>{awkward._repr_html_()}</div>")
    assert {"b", "i"}.isdisjoint(element.tag for element in page.iter())
    cells = {"".join(cell.itertext()) for cell in page.iter("td")}
    assert cells >= set(AWKWARD[:-1])
    assert any("<b>" in "".join(note.itertext()) for note in page.iter("p"))
    assert all("<b>" not in table._repr_html_() for table in awkward.tables)


def test_labels_in_latex(awkward):
    latex = awkward._repr_latex_()
    assert latex.isascii()
    for expected in (r"a\_b \& 5\%", r"\$x\$", r"\textbackslash{}end\{y\}", r"\beta", "\n{}[two"):
        assert expected in latex
    assert not re.search(r"(?<!\\)[$%#_^~<>]", latex)
    for columns, body in re.findall(r"begin\{tabular\}\{([lr]+)\}(.*?)\\bottomrule", latex, re.S):
        assert {len(row.split(" & ")) for row in body.split("\\\\\n")[:-1]} == {len(columns)}


def test_labels_in_csv(awkward):
    cells = {cell for row in csv.reader(io.StringIO(awkward.as_csv())) for cell in row}
    assert cells >= {'say "a, b"', "'=1+1", "'-x", "'@β", "a_b & 5%"}
    signed = [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    assert signed
    assert all(float(cell) < 0 for cell in signed)


def test_long_data_are_described_by_their_response_and_times():
    table = Table.from_long(datasets.load_koch(), subject="id", time="day", response="y", by="trt")
    text = words(MarginalHomogeneity(strata="trt").fit(table).summary())
    assert "distribution of y at day 3, 7, 10 and 14 is the same" in text
    assert "y (3) at day 3, 7, 10, 14; trt (2)" in text


def test_an_empty_stratum_is_named_as_a_cause():
    counts = np.arange(1, 9).reshape(2, 2, 2) * 10
    counts[1, 1] = 0
    model = LoglinearModel("x0*x1*x2", strata=["x0", "x1"]).fit(Table(counts))
    assert "Because of empty strata" in words(model.summary())
