"""What statsmodels' users expect of results: `summary_col`, `f_test`, labels and display."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

from skcat import (
    ConstraintFitter,
    LatentClassModel,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    MarginalRegression,
    OrderRestrictedModel,
    SimultaneousModel,
    SymmetryFamily,
    Table,
    datasets,
)

OHIO, VISION = datasets.load_ohio(), datasets.load_vision()
LOGIT = MarginalRegression("resp ~ age + smoke", method="ml").fit(OHIO.drop(columns="id")).results_
PEER = smf.logit("resp ~ age + smoke", OHIO).fit(disp=0)
CLASSES = LatentClassModel(n_init=2, random_state=0).fit(datasets.load_values()).results_
KINDS = [
    LOGIT,
    CLASSES,
    *(m.fit(VISION).results_ for m in (LoglinearModel(), OrderRestrictedModel())),
]


def test_summary_col_sets_a_regression_beside_that_of_statsmodels():
    table = summary_col([LOGIT, PEER], stars=True, info_dict={"N": lambda r: r.nobs}).tables[0]
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()


def test_summary_col_takes_a_model_with_no_parameters():
    fits = [SymmetryFamily(kind).fit(VISION).results_ for kind in ("symmetry", "conditional")]
    table = summary_col(fits, stars=True, info_dict={"df": lambda r: r.df_resid}).tables[0]
    assert table.loc["df"].tolist() == [6, 5]
    assert table.loc["above"].tolist() == ["", f"{np.log(1171 / 1010):.4f}***"]


@pytest.mark.parametrize("results", KINDS)
def test_every_kind_of_results_has_a_column_a_repr_and_a_display(results):
    table = summary_col([results]).tables[0]
    assert table.loc[results.params.index[0]].item() == f"{results.params.iloc[0]:.4f}"
    assert repr(results).startswith(f"<{type(results).__name__} of ")
    assert f"{results.nobs:,.0f}" in repr(results)
    assert results._repr_html_() == results.summary().as_html()
    assert results.use_t is False


def test_f_test_is_that_of_statsmodels():
    own, peer = (each.f_test("age = 0, smoke = 0.1") for each in (LOGIT, PEER))
    assert (own.df_num, own.df_denom) == (peer.df_num, peer.df_denom)
    assert (own.fvalue, own.pvalue) == pytest.approx((peer.fvalue, peer.pvalue), rel=1e-6)
    assert "F test" in str(own)


def test_in_a_survey_f_test_is_the_wald_test():
    X = datasets.load_nhanes()
    survey = Table.from_survey(X, weights="weight", stratum="stratum", cluster="psu")
    results = LoglinearModel("race*sex").fit(survey.margin("race", "sex")).results_
    rows = np.eye(len(results.params))[-3:]
    test = results.f_test(rows)
    assert results.use_t and test.df_denom == survey.design_df - 2
    assert test.pvalue == pytest.approx(results.wald_test(rows).pvalue)


@pytest.mark.parametrize(
    ("hypothesis", "labels"),
    [
        ("age = 2 * smoke", ["age = 2 * smoke"]),
        (["age", "smoke = 1"], ["age = 0", "smoke = 1"]),
        ("age = smoke, smoke = 1", ["age - smoke = 0", "smoke = 1"]),
        (([[0, -1, 0.5]], [3]), ["- age + 0.5 * smoke = 3"]),
    ],
)
def test_t_test_labels_its_rows(hypothesis, labels):
    test = LOGIT.t_test(hypothesis)
    assert list(test.summary_frame().index) == labels
    assert all(label in str(test) for label in labels)


def parameter_rows(model):
    tables = model.fit(VISION).summary(full=True).tables
    (table,) = (each for each in tables if each.title.startswith("Parameters"))
    return {row[0]: row[1:] for row in ([str(cell) for cell in row] for row in table)}


def test_a_summary_does_not_test_that_a_probability_is_zero():
    for model in ConstraintFitter(), MarginalHomogeneity():
        assert "z" not in parameter_rows(model)[""]
    rows = parameter_rows(MarginalModel(formula="0 + level + level:margin"))
    assert [bool(row[2]) for name, row in rows.items() if name] == [False] * 4 + [True] * 4
    rows = parameter_rows(
        SimultaneousModel([("j", LoglinearModel()), ("m", MarginalHomogeneity())])
    )
    assert all(bool(row[3]) == name.startswith("j") for name, row in rows.items() if name)
    assert "z" in parameter_rows(MarginalHomogeneity(measure="logits"))[""]


def test_a_short_summary_leaves_out_the_statistics_that_it_would_warn_of():
    assert "Neyman" not in str(CLASSES.summary())
    assert "Neyman" in str(CLASSES.summary(full=True))


def test_the_free_association_of_a_marginal_model_costs_f_no_df():
    # 64 cells leave 58 free parameters, which would leave these 60 individuals 2 df.
    X = np.random.default_rng(0).integers(2, size=(60, 6))
    results = MarginalModel(measure="mean", formula="1").fit(X).results_
    assert results.df_model == 58
    assert results.f_test("Intercept = 0.5").df_denom == 59
