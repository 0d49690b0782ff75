"""power, crossings and topo, against statsmodels' GLM on columns built by hand."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx

from skcat import GeneralizedLoglinear, LoglinearModel, MarginalModel, Table
from skcat.datasets import load_mobility
from skcat.exceptions import DataWarning
from skcat.model_selection import StepwiseLoglinear

DOSES = np.array([[30, 5], [20, 15], [18, 20], [28, 8], [31, 4]])
DOSE_TABLE = Table(DOSES, ["dose", "y"])
ROW, COLUMN = np.indices((5, 5)).reshape(2, -1)
LEVELS = np.array(
    [[2, 4, 5, 5, 5], [3, 4, 5, 5, 5], [5, 5, 5, 5, 5], [5, 5, 5, 4, 4], [5, 5, 5, 4, 1]]
)


def logit(formula, **options):
    return GeneralizedLoglinear(["y"], formula=formula, strata="dose", **options)


def poisson_glm(*columns):
    margins = [np.eye(5)[ROW], np.eye(5)[COLUMN][:, 1:]]
    counts = load_mobility().to_frame()["count"].to_numpy(float)
    return sm.GLM(counts, np.column_stack([*margins, *columns]), sm.families.Poisson()).fit()


@pytest.mark.parametrize("exponent", [2, 3, 0.5, -1])
def test_power_in_logit_and_loglinear_formulas(exponent):
    x = np.array([1.0, 2, 4, 7, 8])
    design = np.column_stack([np.ones(5), x, x**exponent])
    glm = sm.GLM(DOSES[:, ::-1], design, sm.families.Binomial()).fit()
    curve = f"linear(dose) + power(dose, {exponent})"
    for model in (logit(curve), LoglinearModel(f"dose + y + y:({curve})")):
        results = model.set_params(scores={"dose": x}).fit(DOSE_TABLE).results_
        assert (results.deviance, results.df_resid) == (approx(glm.deviance), glm.df_resid)
        assert results.params.iloc[-2:].tolist() == approx(glm.params[1:], rel=1e-5)
        assert results.bse.iloc[-2:].tolist() == approx(glm.bse[1:], rel=1e-4)
        assert f"power(dose, {exponent})" in results.params.index[-1]


def test_a_factor_spans_its_powers():
    results = LoglinearModel("dose + power(dose, 2.0) + y").fit(DOSE_TABLE).results_
    plain = LoglinearModel("dose + y").fit(DOSE_TABLE).results_
    assert results.params.to_dict() == approx(plain.params.to_dict(), abs=1e-7)


def waves(names):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.random((300, len(names))) < 0.4, columns=names).astype(int)


def test_power_of_a_covariate():
    days, X = np.array([3, 7, 10, 14]), waves(list("abcd"))
    model = MarginalModel(measure="mean", covariates={"day": days, "square": days**2})
    by_hand = model.set_params(formula="day + square").fit(X).results_.params
    by_term = model.set_params(formula="day + power(day, 2)").fit(X).results_.params
    assert by_term.tolist() == approx(by_hand.tolist())


@pytest.mark.parametrize(
    "square",
    [
        "linear(dose)^2",
        "linear(dose)**3",
        "linear(dose):linear(dose)",
        "linear(dose)*linear(dose)",
        "linear(dose)/linear(dose)",
        "(linear(dose) + linear(dose))^2",
        "power(dose, 2)^2",
        "dose^2",
    ],
)
def test_a_collapsed_square_warns(square):
    for model in (logit(f"linear(dose) + {square}"), LoglinearModel(f"dose + y + y:({square})")):
        with pytest.warns(DataWarning, match=r"power\(dose, 2\)"):
            model.fit(DOSE_TABLE)


@pytest.mark.parametrize("square", ["day^2", "day:day", "day*day", "day:level:day"])
def test_a_collapsed_square_of_a_covariate_warns(square):
    model = MarginalModel(measure="mean", formula=square, covariates={"day": [3, 7, 10]})
    with pytest.warns(DataWarning, match=r"power\(day, 2\)"):
        model.fit(waves(list("abc")))


@pytest.mark.parametrize("formula", ["(linear(dose) + y)^2", "y * .", ".^3", "dose*y*(dose + y)"])
def test_crossing_terms_is_silent(formula):
    with warnings.catch_warnings(action="error"):
        LoglinearModel(formula).fit(DOSE_TABLE)


@pytest.mark.parametrize("names", [[3, 7, 10, 14], ["3", "7", "10", "14"], [2, 1, 3]])
def test_uneven_margin_names_warn(names):
    with pytest.warns(DataWarning, match="evenly"):
        GeneralizedLoglinear(formula="linear(margin)").fit(waves(names))


@pytest.mark.parametrize(
    ("names", "formula"),
    [([2, 4, 6], "linear(margin)"), (list("abc"), "linear(margin)"), ([3, 7, 10], "margin")],
)
def test_other_margin_names_are_silent(names, formula):
    with warnings.catch_warnings(action="error"):
        GeneralizedLoglinear(formula=formula).fit(waves(names))


def test_crossings():
    glm = poisson_glm(*((k >= ROW) != (k >= COLUMN) for k in range(4)))
    results = LoglinearModel("father + son + crossings(father, son)").fit(load_mobility()).results_
    assert (results.deviance, results.df_resid) == (approx(glm.deviance), glm.df_resid)
    assert results.params.iloc[-4:].tolist() == approx(glm.params[-4:], rel=1e-5)


def test_topo_contrasts_each_level_with_the_first():
    glm = poisson_glm(*(LEVELS.ravel() == level for level in range(2, 6)))
    labels = load_mobility().to_frame()["father"].unique()
    shuffled = pd.DataFrame(LEVELS, index=labels, columns=labels).iloc[::-1, [1, 0, 4, 3, 2]]
    for variables, given in [
        ("father, son", LEVELS),
        ("son, father", LEVELS.T),
        ("father, son", shuffled),
    ]:
        model = LoglinearModel(f"father + son + topo({variables}, m)", levels={"m": given})
        results = model.fit(load_mobility()).results_
        assert (results.deviance, results.df_resid) == (approx(glm.deviance), glm.df_resid)
        assert results.params.iloc[-4:].tolist() == approx(glm.params[-4:], rel=1e-5)
        assert results.params.index[-1] == f"topo({variables}, m)[5]"


def test_topo_warns_if_an_unlabelled_matrix_meets_a_guessed_order():
    names = np.array(["upper", "clerk", "skilled", "manual", "farm"])
    counts = load_mobility().to_numpy().ravel()
    cells = pd.DataFrame({"a": names.repeat(5), "b": np.tile(names, 5), "n": counts})
    model = LoglinearModel("n ~ a + b + topo(a, b, m)", levels={"m": LEVELS})
    with pytest.warns(DataWarning, match="unlabelled matrix of topo"):
        model.fit(cells)
    with warnings.catch_warnings(action="error"):
        model.set_params(levels={"m": pd.DataFrame(LEVELS, names, names)}).fit(cells)


def test_a_stepwise_search_keeps_the_options_of_special_terms():
    formula = "father + son + topo(father, son, `my m`) + power(father, 2):linear(son)"
    start = LoglinearModel(formula, levels={"my m": LEVELS})
    search = StepwiseLoglinear(start, max_order=1).fit(load_mobility())
    assert search.best_estimator_.results_.deviance == approx(
        start.fit(load_mobility()).results_.deviance
    )


@pytest.mark.parametrize(
    ("term", "levels", "cause"),
    [
        ("power(dose)", None, "a variable and a number"),
        ("power(dose, y)", None, "a variable and a number"),
        ("power(dose, 0)", None, "other than 0"),
        ("y:power(dose, -1)", None, "no finite value where 'dose' is 0"),
        ("crossings(dose)", None, "two different variables"),
        ("topo(dose, y)", None, "key of levels"),
        ("topo(dose, y, m)", None, "levels={'m': matrix}"),
        ("topo(dose, y, m)", {"m": LEVELS}, r"shape \(5, 2\)"),
        ("topo(dose, y, m)", {"m": np.full((5, 2), np.nan)}, "missing value"),
        ("topo(dose, y, m)", {"m": pd.DataFrame(DOSES, columns=["u", "v"])}, "labelled 'u'"),
    ],
)
def test_errors_name_the_cause(term, levels, cause):
    with pytest.raises(ValueError, match=cause):
        LoglinearModel(f"dose + y + {term}", levels=levels).fit(DOSE_TABLE)
