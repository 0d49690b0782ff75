"""One model stated two ways has one G², df, AIC and score."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    SimultaneousModel,
    SymmetryFamily,
)
from tests.properties.studies import NAMES, A, B, Study, studies

pytestmark = pytest.mark.filterwarnings(
    "ignore::skcat.exceptions.BoundaryWarning", "ignore::skcat.exceptions.DataWarning"
)

PAIR = ["a", "b"]
HOMOGENEITY = MarginalHomogeneity(PAIR)
GAPS = ["complete", "scattered", "dropout", "skip"]
# Each is two models, and what their study must be like.
SAME = {
    "homogeneity_by_logits": (HOMOGENEITY, MarginalHomogeneity(PAIR, measure="logits"), {}),
    "homogeneity_by_logs": (
        HOMOGENEITY,
        MarginalHomogeneity(PAIR, measure="log_probabilities"),
        {},
    ),
    "implied_part": (
        HOMOGENEITY,
        SimultaneousModel([HOMOGENEITY, MarginalHomogeneity(PAIR, measure="variance")]),
        {},
    ),
    "wider_joint_part": (
        LoglinearModel("a*c + b*c"),
        SimultaneousModel([LoglinearModel("a*c + b*c"), LoglinearModel(".**2")]),
        {},
    ),
    "independence_by_odds_ratios": (
        LoglinearModel("a*c + b*c"),
        MarginalModel([PAIR], measure="local_log_odds_ratios", formula="0"),
        {"stratified": True, "zeros": ()},
    ),
    "symmetry_as_loglinear": (
        SymmetryFamily(),
        LoglinearModel("0 + c:symm(a, b)"),
        {"stratified": True},
    ),
    "symmetry_in_two_parts": (
        SymmetryFamily(),
        SimultaneousModel([SymmetryFamily("quasi_symmetry"), HOMOGENEITY]),
        {"stratified": True},
    ),
    "margin_by_odds_ratios": (
        LoglinearModel("a + b", margin=PAIR),
        MarginalModel([PAIR], measure="global_log_odds_ratios", formula="0"),
        {"stratified": False},
    ),
}
LOGITS = {
    "multinomial": ("logits", "level * (a + c)", ".**2"),
    "adjacent": ("adjacent_logits", "level + a + c", "a*c + b + a:linear(b) + c:linear(b)"),
}
REORDERED = {
    "loglinear": LoglinearModel(".**2"),
    "homogeneity": HOMOGENEITY,
    "kappa": MarginalModel([PAIR], measure="kappa", formula="0", offset=0.1),
}


def sample(study, seed=0):
    rng = np.random.default_rng([seed, *str(study).encode()])
    return study.records(rng.uniform(40, 80, len(A)) * (1 + 0.5 * (A == B)), rng)


def figures(fitted, records):
    results = fitted.results_
    return {
        "deviance": results.deviance,
        "df": results.df_resid,
        "aic": results.aic,
        "score": fitted.score(records, sample_weight="n"),
    }


def assert_same(first, second):
    assert first == approx(second, abs=1e-4)


def cases(models, gaps=GAPS, each=1, seed=0):
    for number, name in enumerate(models):
        for study in studies([seed, number], gaps, each):
            yield pytest.param(name, study, id=f"{name}-{study}")


@pytest.mark.parametrize(("name", "study"), list(cases(SAME)))
def test_two_statements(name, study):
    *models, needs = SAME[name]
    study = replace(study, **needs)
    records = sample(study)
    assert_same(*(figures(study.fit(model, records), records) for model in models))


@pytest.mark.parametrize("emptied", [False, True])
@pytest.mark.parametrize(("name", "study"), list(cases(LOGITS, ["complete", "dropout", "skip"])))
def test_a_logit_model_is_loglinear(name, study, emptied):
    measure, formula, joint = LOGITS[name]
    study = replace(study, zeros=(), poisson=False)
    records = sample(study)
    records = records.query("a + c > 0") if emptied else records
    models = GeneralizedLoglinear(["b"], measure=measure, formula=formula), LoglinearModel(joint)
    assert_same(*(figures(study.fit(m, records, strata=["a", "c"]), records) for m in models))


@pytest.mark.parametrize(("name", "study"), list(cases(REORDERED)))
def test_order_of_columns_and_categories(name, study):
    records = sample(study)
    categories = {"a": [2, 0, 1], "b": [1, 2, 0], "c": [1, 0]}
    categories["b"] = categories["b" if name == "loglinear" else "a"]
    plain = figures(study.fit(REORDERED[name], records), records)
    records = records[[*NAMES[::-1], "n"]]
    assert_same(plain, figures(study.fit(REORDERED[name], records, categories=categories), records))


@pytest.mark.parametrize(
    ("name", "study"), list(cases(["a*c + b*c", ".**2"], [*GAPS, "unasked_group"]))
)
def test_a_fitted_margin_may_be_fixed_or_random(name, study):
    """The likelihoods differ by a factor that every such model shares, so AIC and score do too."""
    records, found = sample(study), []
    for stratified, poisson in [(False, False), (True, False), (False, True), (True, True)]:
        scheme = replace(study, stratified=stratified, poisson=poisson)
        fit, wide = (scheme.fit(LoglinearModel(f), records).results_ for f in (name, "a*b*c"))
        found.append([fit.deviance, fit.df_resid, fit.aic - wide.aic])
    assert np.array(found) == approx(np.array([found[0]] * 4), abs=1e-4)


@pytest.mark.parametrize("method", ["gee", "mdi"])
@pytest.mark.parametrize("name", ["homogeneity_by_logs", "implied_part", "symmetry_in_two_parts"])
def test_a_minimum_does_not_depend_on_the_statement(name, method):
    study = Study(stratified=True)
    first, second = (study.fit(m, sample(study), method=method).results_ for m in SAME[name][:2])
    assert first.df_resid == second.df_resid
    assert first.fittedvalues.to_numpy() == approx(second.fittedvalues.to_numpy(), abs=1e-4)
