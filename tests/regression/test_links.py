"""Links and offsets, against R, statsmodels and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skcat import MarginalRegression
from skcat.datasets import load_respiratory
from skcat.exceptions import BoundaryWarning
from tests.regression.studies import fit, study

pytestmark = pytest.mark.filterwarnings("error", "ignore:The .* link function does not respect")

RESPIRATORY = load_respiratory()
ORDINAL = study(np.random.default_rng(0), 200, 1, 4, "cumulative_logits")[["y", "trt", "x"]]
LINKS = {
    "probit": sm.families.links.Probit(),
    "cloglog": sm.families.links.CLogLog(),
    "log": sm.families.links.Log(),
    "identity": sm.families.links.Identity(),
}


def respiratory(formula="outcome ~ treat + baseline", **options):
    options = {"subject": ["centre", "id"], "association": "independence"} | options
    return MarginalRegression(formula, **options).fit(RESPIRATORY)


@pytest.mark.parametrize(
    ("link", "params", "errors"),
    [
        ("probit", [0.03398, -0.74759, 1.20442], [0.15474, 0.19028, 0.18608]),
        ("cloglog", [-0.39381, -0.80283, 1.28335], [0.17725, 0.19528, 0.20165]),
        ("log", [-0.79981, -0.36738, 0.71197], [0.12937, 0.09771, 0.13092]),
        ("identity", [0.49470, -0.24081, 0.41376], [0.05615, 0.05712, 0.05791]),
    ],
)
def test_links_agree_with_geepack(link, params, errors):
    results = respiratory(link=link).results_
    assert results.params.tolist() == pytest.approx(params, abs=2e-5)
    assert results.bse.tolist() == pytest.approx(errors, abs=2e-5)


def test_an_offset_agrees_with_geepack_and_enters_predictions():
    model = respiratory("outcome ~ treat", offset="baseline")
    assert model.results_.params.tolist() == pytest.approx([0.35826, -1.05612], abs=1e-5)
    assert model.results_.bse.tolist() == pytest.approx([0.21010, 0.28813], abs=1e-5)
    found = model.predict_proba({"treat": ["A", "A"], "baseline": [0, 2]})[:, 1]
    assert found == pytest.approx(special.expit([0.35826, 2.35826]), abs=1e-5)


@pytest.mark.parametrize("method", ["gee", "ml"])
def test_an_offset_that_is_also_a_covariate_shifts_its_slope(method):
    rows = study(np.random.default_rng(0), 60, 3, 3, "cumulative_logits")
    options = {"measure": "cumulative_logits", "link": "probit", "method": method}
    plain, shifted = fit(rows, **options), fit(rows, offset="x", **options)
    assert (plain.params - shifted.params).tolist() == pytest.approx([0, 0, 0, 0, 1], abs=1e-6)
    assert shifted.bse.tolist() == pytest.approx(plain.bse.tolist(), rel=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_working_correlations_and_model_errors_agree_with_statsmodels(link):
    rows = RESPIRATORY.assign(who=RESPIRATORY["centre"] * 100 + RESPIRATORY["id"]).sample(
        350, random_state=0
    )
    family = sm.families.Binomial(LINKS[link])
    formula = "outcome ~ treat + baseline"
    ours = MarginalRegression(formula, subject="who", link=link).fit(rows).results_
    structure = sm.cov_struct.Exchangeable()
    theirs = sm.GEE.from_formula(formula, "who", rows, family=family, cov_struct=structure)
    theirs = theirs.fit(start_params=ours.params.to_numpy(), ddof_scale=0)
    assert (
        pytest.approx(np.array([theirs.params, theirs.bse]), abs=1e-4)
        == ours.summary_frame()[["estimate", "se"]].to_numpy().T
    )
    alone = MarginalRegression(formula, link=link, method="ml").fit(
        rows.drop(columns=["who", "id"])
    )
    glm = sm.GLM.from_formula(formula, rows, family=family).fit(theirs.params, tol=1e-12)
    assert alone.results_.bse.tolist() == pytest.approx(glm.bse.tolist(), rel=1e-4)
    assert alone.results_.llf == pytest.approx(glm.llf)


@pytest.mark.parametrize(("link", "law"), [("probit", stats.norm), ("cloglog", stats.gumbel_l)])
def test_ordered_links_agree_with_statsmodels(link, law):
    options = {"link": link, "method": "ml"}
    ours = MarginalRegression("y ~ trt + x", measure="cumulative_logits", **options).fit(ORDINAL)
    theirs = OrderedModel(ORDINAL["y"], ORDINAL[["trt", "x"]], distr=law)
    theirs = theirs.fit(method="newton", disp=0)
    assert ours.results_.params.iloc[3:].tolist() == pytest.approx(-theirs.params.iloc[:2], 1e-4)
    assert ours.results_.bse.iloc[3:].tolist() == pytest.approx(theirs.bse.iloc[:2].tolist(), 1e-3)

    # Continuation ratios are a binary regression on the categories that each answer reaches.
    stages = pd.concat(ORDINAL[ORDINAL["y"] >= j].assign(stage=j) for j in range(3))
    stages["stops"] = (stages["y"] == stages["stage"]).astype(int)
    family = sm.families.Binomial(LINKS[link])
    glm = sm.GLM.from_formula("stops ~ 0 + C(stage) + trt + x", stages, family=family).fit()
    ours = MarginalRegression("y ~ trt + x", measure="continuation_logits", **options).fit(ORDINAL)
    assert ours.results_.params.tolist() == pytest.approx(glm.params.tolist(), abs=1e-4)
    shares = ours.results_.predicted({"trt": 0, "x": 0})
    slope = law.pdf(glm.params.iloc[0])
    assert shares["se"].iloc[0] == pytest.approx(slope * ours.results_.bse.iloc[0], 1e-3)


def rising_risk(n=120):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 1, n)
    return pd.DataFrame({"x": x, "y": (rng.random(n) < 2 * x - 0.4).astype(int)})


@pytest.mark.parametrize(("link", "inverse"), [("log", np.exp), ("identity", np.positive)])
def test_an_estimate_on_the_edge_is_the_constrained_maximum_and_says_so(link, inverse):
    rows = rising_risk()
    with pytest.warns(BoundaryWarning, match="on the edge of the valid range"):
        results = MarginalRegression("y ~ x", link=link, method="ml").fit(rows).results_

    def risks(params):
        return inverse(params[0] + params[1] * rows["x"].to_numpy())

    def loss(params):
        return -stats.bernoulli.logpmf(rows["y"], risks(params).clip(1e-12, 1 - 1e-12)).sum()

    inside = optimize.NonlinearConstraint(risks, 0, 1)
    start = [-1.0 if link == "log" else 0.4, 0.1]
    theirs = optimize.minimize(loss, start, method="SLSQP", constraints=inside, tol=1e-12)
    assert results.converged
    assert results.params.tolist() == pytest.approx(theirs.x, abs=1e-4)
    assert results.llf == pytest.approx(-theirs.fun, abs=1e-5)


def test_at_the_edge_an_association_is_given_up_or_refused():
    rows = rising_risk().assign(id=np.arange(120) // 2)
    model = MarginalRegression("y ~ x", subject="id", link="log")
    with pytest.warns(BoundaryWarning) as caught:
        fallen = model.fit(rows).results_
        independent = model.set_params(association="independence").fit(rows).results_
    assert "working independence was used" in str(caught[0].message)
    pd.testing.assert_frame_equal(fallen.summary_frame(), independent.summary_frame())
    with pytest.raises(ValueError, match=r"edge of the valid range.*link='logit'"):
        model.set_params(association="exchangeable", method="ml").fit(rows)


def test_a_log_link_finds_its_own_start_despite_an_offset():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"exposure": -rng.exponential(2, 500), "x": rng.integers(2, size=500)})
    rows["y"] = rng.random(500) < 0.7 * np.exp(rows["exposure"] - 0.5 * rows["x"])
    rows["exposure"] += 5
    model = MarginalRegression("y ~ x", link="log", offset="exposure").fit(rows)
    risks = model.predict_proba(rows)[:, 1]
    scores = (rows["y"] - risks) / (1 - risks)
    assert [scores.sum(), scores @ rows["x"]] == pytest.approx([0, 0], abs=1e-4)
    with pytest.raises(ValueError, match="no parameters give every row a probability"):
        model.set_params(formula="y ~ 0 + x").fit(rows)


def test_t_tests_agree_with_statsmodels():
    results = respiratory(use_t=True).results_
    assert results.df_resid == 108
    assert results.pvalues.tolist() == pytest.approx(2 * stats.t.sf(abs(results.tvalues), 108))
    reach = stats.t.ppf(0.975, 108) * results.bse
    assert results.conf_int()[1].tolist() == pytest.approx((results.params + reach).tolist())
    plain = respiratory().results_.wald_test(np.eye(3)[1:])
    expected = stats.f.sf(plain.statistic / 2, 2, 108)
    assert results.wald_test(np.eye(3)[1:]).pvalue / expected == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"link": "log", "measure": "cumulative_logits"}, "two categories, but 'y' has 4. Merge"),
        ({"link": "probit"}, "Under measure='logits'.*'y' has 4.*cumulative_logits"),
        ({"link": "cauchit"}, "link must be one of"),
        ({"offset": "word"}, "offset 'word' must be numbers"),
        ({"offset": np.ones(200)}, "offset must name a column"),
        ({"use_t": "yes"}, "True or False"),
    ],
)
def test_refusals_name_the_column_and_the_remedy(options, cause):
    rows = ORDINAL.assign(word=np.where(ORDINAL["trt"], "a", "b"))
    with pytest.raises(ValueError, match=cause):
        MarginalRegression("y ~ x", **options).fit(rows)
