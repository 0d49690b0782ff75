"""Parameters side by side, and what becomes of their labels on the way to a paper."""

import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from skcat import LoglinearModel, MarginalHomogeneity, MarginalRegression, Table, stats
from skcat.datasets import load_ohio
from skcat.model_selection import compare_params

LABELS = ["=1+1", "a|b *c*", "50% & $5_x"]
SQUARE = Table(np.eye(3) * 9 + 4, ["a", "b"], dict.fromkeys("ab", LABELS))
ODD = compare_params({"model_1": MarginalHomogeneity().fit(SQUARE)})


def test_a_logistic_regression_has_the_column_of_statsmodels():
    X = load_ohio().query("age == 0")
    fits = [MarginalRegression("resp ~ smoke", method="ml").fit(X).results_]
    fits.append(smf.logit("resp ~ smoke", X).fit(disp=0))
    table = compare_params(fits, exp=True, alpha=0.1, digits=3)
    assert list(table.index) == ["Intercept", "smoke", "N", "AIC", "BIC"]
    assert table["Model 1"].tolist() == table["Model 2"].tolist()


def test_a_parameter_that_a_fit_lacks_is_blank():
    counts = Table([[18, 7], [9, 16]], ["a", "b"])
    fits = {formula: LoglinearModel(formula).fit(counts).results_ for formula in ("a + b", "a*b")}
    table = compare_params(fits, exp=True)
    assert table.loc["a[T.1]:b[T.1]"].tolist() == ["", "4.57 (1.38, 15.11)"]
    assert table.loc["N"].tolist() == ["50", "50"]


def test_an_interaction_has_one_row_in_either_order():
    counts = Table([[18, 7], [9, 16]], ["a", "b"], {"a": ["9:00", "9:30"]})
    frame = LoglinearModel("a*b").fit(counts).results_.summary_frame()
    turned = frame.rename({"a[T.9:30]:b[T.1]": "b[T.1]:a[T.9:30]"})
    table = compare_params([frame, turned], exp=True)
    assert table.index.equals(frame.index) and not table.index.equals(turned.index)
    assert table.iloc[-1].tolist() == ["4.57 (1.38, 15.11)"] * 2


def test_cells_that_mirror_each_other_keep_their_rows():
    frame = pd.DataFrame({"estimate": 0.2, "lower": 0.1, "upper": 0.3}, ["no:yes", "yes:no"])
    assert compare_params([frame[:1], frame[1:]]).index.equals(frame.index)


def test_a_frame_of_ratios_stands_beside_its_fit():
    fit = LoglinearModel("a*b").fit(Table([[18, 7], [9, 16]], ["a", "b"])).results_
    table = compare_params([fit, fit.summary_frame(exp=True)], exp=True)
    assert table.loc["a[T.1]:b[T.1]"].tolist() == ["4.57 (1.38, 15.11)"] * 2
    assert table.loc["N"].tolist() == ["50", ""]
    assert "Converged" not in table.index


def test_probabilities_are_not_exponentiated():
    with pytest.raises(ValueError, match="are probabilities"):
        compare_params(MarginalHomogeneity().fit(SQUARE), exp=True)


@pytest.mark.filterwarnings("ignore")
def test_a_fit_that_did_not_converge_says_so():
    failed = MarginalHomogeneity(max_iter=1).fit(Table([[9, 30, 2], [1, 7, 40], [3, 1, 5]]))
    assert compare_params(failed).iloc[-1].to_dict() == {"Model 1": "NO"}


def test_labels_are_as_given_in_the_frame_and_text_in_a_spreadsheet():
    assert list(ODD.index[:3]) == LABELS
    ODD.head(3).to_excel(file := io.BytesIO())
    assert {cell.data_type for cell in openpyxl.load_workbook(file).active["A"][1:]} == {"s"}
    assert ODD.to_csv().splitlines()[1].startswith("'=1+1,")


def test_latex_is_escaped_once():
    pytest.importorskip("jinja2")
    for text in ODD.to_latex(), ODD.to_latex(escape=True):
        assert r"50\% \& \$5\_x" in text and r"model\_1" in text


def test_markdown_is_escaped():
    pytest.importorskip("tabulate")
    rows = [line[2:].split(" | ")[0].strip() for line in ODD.to_markdown().splitlines()]
    assert rows[2:5] == ["=1+1", r"a\|b \*c\*", r"50% & \$5_x"]


@pytest.mark.parametrize(
    ("row", "exp", "text"),
    [
        ((0.00031, 0.00012, 0.0005), False, "0.00031 (0.00012, 0.00050)"),
        ((0.3, 0.002, 0.6), False, "0.30 (0.00, 0.60)"),
        ((0.109, 0.103, 0.115), False, "0.11 (0.10, 0.12)"),
        ((0.25, 0.25, 0.25), False, "0.25 (0.25, 0.25)"),
        (np.log([0.999, 0.9973, 1.0007]), True, "0.9990 (0.9973, 1.0007)"),
        (np.log([1.04, 1.002, 1.08]), True, "1.04 (1.00, 1.08)"),
        (np.log([0.012, 0.001, 0.14]), True, "0.01 (0.001, 0.14)"),
    ],
)
def test_digits_hold_unless_they_would_hide_an_interval_or_a_ratio(row, exp, text):
    frame = pd.DataFrame([row], columns=["estimate", "lower", "upper"])
    assert compare_params(frame, exp=exp).iloc[0, 0] == text


def test_two_measures_of_the_same_groups_share_their_rows():
    counts = Table([[[20, 5], [4, 21]], [[15, 9], [8, 18]]], ["site", "a_1", "b"])
    frames = {
        name: stats.estimate(counts, name, [("a_1", "b")], strata="site", interval="score")
        for name in ("kappa", "gamma")
    }
    table = compare_params(frames)
    assert list(table.index) == ["site = 0", "site = 1"]
    assert table.index.name == "a_1:b"
    assert table.loc["site = 0", "kappa"].startswith("0.64 (")
    assert len(compare_params(list(frames.values()))) == 4


@pytest.mark.parametrize("digits", [-1, 1.5, True])
def test_digits_must_be_a_count(digits):
    with pytest.raises(ValueError, match="digits"):
        compare_params(MarginalHomogeneity().fit(SQUARE), digits=digits)
