"""C(x) and linear(x) mean the same in every kind of formula."""

import pytest
from pytest import approx

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalRegression,
    Table,
)
from skcat.datasets import load_koch
from skcat.exceptions import DataWarning

KOCH = load_koch()
TRIAL = Table.from_long(KOCH, subject="id", time="day", response="y", by="trt")
RECORDS = KOCH[["trt", "day", "y"]]


@pytest.mark.parametrize(
    ("family", "called", "plain"),
    [
        (LoglinearModel, "C(trt) * C(y) + day + trt:day", "trt * y + day + trt:day"),
        (LoglinearModel, "trt + C(day) + y + C(day):linear(y)", "trt + day + y + day:linear(y)"),
        (LogMultiplicativeModel, "C(trt) + rc(day, y)", "trt + rc(day, y)"),
    ],
)
def test_every_variable_of_a_table_is_a_factor_already(family, called, plain):
    first, second = (family(text, random_state=0).fit(RECORDS).results_ for text in (called, plain))
    assert first.params.to_dict() == approx(second.params.to_dict())


def test_a_numeric_time_becomes_a_factor():
    called, plain = (
        GeneralizedLoglinear(measure="cumulative_logits", formula=text, strata="trt")
        .fit(TRIAL)
        .results_.params
        for text in ("C(level) + C(trt) + C(day)", "level + trt + margin")
    )
    assert called.index[-3:].tolist() == ["C(day)[T.7]", "C(day)[T.10]", "C(day)[T.14]"]
    assert called.to_numpy() == approx(plain.to_numpy())


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("C(trt, levels=[1, 0])", "categories="),
        ("C(trt, Treatment)", "categories="),
        ("factor(trt)", r"C\(x\)"),
        ("log(trt)", "scores="),
        ("(1 | trt)", "no random effects"),
    ],
)
def test_what_a_table_formula_lacks_gets_a_remedy(term, remedy):
    with pytest.raises(ValueError, match=remedy):
        LoglinearModel(f"day + y + {term}").fit(RECORDS)


STAGES = {3: "early", 7: "middle", 10: "late", 14: "last"}


@pytest.mark.parametrize(
    ("days", "categories"),
    [
        (KOCH["day"], None),
        (KOCH["day"].astype("category"), None),
        (KOCH["day"].map(STAGES), {"day": list(STAGES.values())}),
    ],
)
def test_a_regression_scores_a_column_as_a_table_does(days, categories):
    rows, terms = RECORDS.assign(day=days, y=KOCH["y"] > 1), "C(trt) + linear(day) + power(day, 2)"
    table_model = GeneralizedLoglinear(
        ["y"], formula=terms, strata=["trt", "day"], categories=categories
    )
    regression = MarginalRegression(f"y ~ {terms}", categories=categories).fit(rows)
    expected = table_model.fit(rows).results_.params
    assert regression.results_.params.to_numpy() == approx(expected.to_numpy(), abs=1e-6)
    assert regression.results_.params.index[2:].tolist() == expected.index[2:].tolist()
    assert regression.predict_proba(rows[2:3]) == approx(regression.predict_proba(rows)[2:3])


def test_scores_in_a_regression_need_an_order():
    with pytest.warns(DataWarning, match="order of the categories matters for the scores of 'day'"):
        MarginalRegression("y ~ linear(day)").fit(RECORDS.assign(day=KOCH["day"].map(STAGES)))
