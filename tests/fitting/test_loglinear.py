"""Loglinear and logit models against statsmodels."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from skcat import GeneralizedLoglinear, LoglinearModel, MarginalHomogeneity, Table

HIERARCHICAL = [
    "a + b + c + d",
    "a*b + b*c + c*d",
    "a*b*c + b*d",
    "a*b + b*c + a*c + d",
    "a*b + b*c + c*d + a*d",
    "a*b + b*c + a*c + c*d",
    "(a + b + c + d)**2",
    "(a + b + c + d)**3",
]
SPECIAL = {
    "a + b + c*d + linear(a):linear(b)": "a + b + c*d + u:v",
    "a + b + c*d + diag(a, b)": "a + b + c*d + same",
    "a + b + c*d + linear(a):c": "a + b + c*d + I(u*(c == 'y'))",
    "symm(a, b) + c*d": "pair + c*d",
    "uniform(a) + linear(b) + c*d": "v + c*d",
}


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-5, atol=1e-6)


def random_table(seed, zeros=False):
    rng = np.random.default_rng(seed)
    counts = 1 + rng.poisson(rng.gamma(2, 8, (3, 3, 2, 3)))
    impossible = np.zeros(counts.shape, dtype=bool)
    impossible.flat[rng.choice(counts.size, 2 * zeros, replace=False)] = True
    categories = {n: list("xyz"[:size]) for n, size in zip("abcd", counts.shape, strict=True)}
    table = Table(counts * ~impossible, list("abcd"), categories, impossible)
    frame = pd.MultiIndex.from_product(categories.values(), names=list("abcd")).to_frame(False)
    u, v = 1 + np.indices(counts.shape).reshape(4, -1)[:2]
    frame = frame.assign(n=counts.ravel(), u=u, v=v, same=(u * (u == v)).astype(str))
    return table, frame.assign(pair=(u * v).astype(str))[~impossible.ravel()]


def design_of(formula, frame, coding="dummy"):
    for name in "abcd" if coding == "effect" else "":
        formula = formula.replace(name, f"C({name}, Sum)")
    design = patsy.dmatrix(formula, frame, return_type="dataframe")
    return design.rename(columns=lambda name: name.replace("C(", "").replace(", Sum)", ""))


def poisson_glm(frame, design, offset=None):
    return GLM(frame["n"], design, families.Poisson(), offset=offset).fit(tol=1e-12)


def check_fit(results, glm):
    close(results.fittedvalues, glm.fittedvalues)
    for name in ("deviance", "pearson_chi2", "df_resid", "resid_pearson", "resid_deviance"):
        close(getattr(results, name), getattr(glm, name))
    leverage = glm.get_hat_matrix_diag()
    free = leverage < 1 - 1e-8
    close(results.resid_adjusted[free], glm.resid_pearson[free] / np.sqrt(1 - leverage[free]))


def check_params(results, params, covariance):
    names = list(params.index)
    assert sorted(results.params.index) == sorted(names)
    close(results.params[names], params)
    close(results.bse[names] ** 2, np.diag(covariance))
    close(results.cov_params().loc[names, names], covariance)


@pytest.mark.parametrize("seed", range(len(HIERARCHICAL)))
@pytest.mark.parametrize(("coding", "zeros"), [("dummy", True), ("effect", False)])
def test_hierarchical_models(seed, coding, zeros):
    formula = HIERARCHICAL[seed % len(HIERARCHICAL)]
    table, frame = random_table(seed, zeros)
    results = LoglinearModel(formula, coding=coding, sampling="poisson").fit(table).results_
    glm = poisson_glm(frame, design_of(formula, frame, coding))
    check_fit(results, glm)
    check_params(results, glm.params, glm.cov_params())
    close([results.llf, results.aic], [glm.llf, glm.aic])


@pytest.mark.parametrize("formula", SPECIAL)
@pytest.mark.parametrize("zeros", [False, True])
def test_special_terms(formula, zeros):
    table, frame = random_table(1, zeros)
    results = LoglinearModel(formula, sampling="poisson").fit(table).results_
    glm = poisson_glm(frame, design_of(SPECIAL[formula], frame))
    check_fit(results, glm)
    close(results.aic, glm.aic)
    close(results.bse["c[T.y]:d[T.y]"], glm.bse["c[T.y]:d[T.y]"])


@pytest.mark.parametrize("zeros", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
def test_design_and_offset(zeros, intercept):
    table, frame = random_table(2, zeros)
    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.random((len(frame), 3)), frame.index, ["p", "q", "r"])
    design, offset = design.assign(one=1.0) if intercept else design, rng.normal(size=len(frame))
    results = LoglinearModel(design=design, offset=offset, sampling="poisson").fit(table).results_
    glm = poisson_glm(frame, design, offset)
    check_fit(results, glm)
    check_params(results, glm.params, glm.cov_params())
    close([results.llf, results.aic], [glm.llf, glm.aic])


@pytest.mark.parametrize("formula", HIERARCHICAL[1:5])
@pytest.mark.parametrize("strata", [[], ["b"], ["a", "b"]])
def test_fixed_totals_follow_lang(formula, strata, seed=3):
    """The Poisson covariance, less that of the log totals (Lang 1996)."""
    table, frame = random_table(seed, zeros=len(strata) == 1)
    coding = "effect" if seed % 2 else "dummy"
    results = LoglinearModel(formula, strata=strata or None, coding=coding).fit(table).results_
    design = design_of(formula, frame, coding)
    glm = poisson_glm(frame, design)
    members = pd.get_dummies(frame.assign(one="")[["one", *strata]].sum(axis=1)).to_numpy(float)
    totals, weights = members.T @ frame["n"], np.linalg.pinv(design) @ members
    check_fit(results, glm)
    check_params(results, glm.params, glm.cov_params() - weights / totals @ weights.T)
    llf = frame["n"] @ np.log(glm.fittedvalues / (members @ totals))
    close([results.llf, results.aic], [llf, 2 * (design.shape[1] - len(totals) - llf)])


@pytest.mark.parametrize("solver", ["auto", "lagrange"])
@pytest.mark.parametrize("formula", ["a + b", "a*b + d", "a + b*d"])
def test_binary_logits(formula, solver, seed=4):
    table, frame = random_table(seed)
    model = GeneralizedLoglinear(["c"], formula=formula, strata=list("abd"), solver=solver)
    results = model.fit(table).results_
    wide = frame.pivot(index=list("abd"), columns="c", values="n")[["y", "x"]]
    design = design_of(formula, wide.reset_index())
    glm = GLM(wide.to_numpy(), design, families.Binomial()).fit(tol=1e-12)
    check_params(results, glm.params, glm.cov_params())
    close([results.deviance, results.df_resid], [glm.deviance, glm.df_resid])
    adjusted = glm.resid_pearson / np.sqrt(1 - glm.get_hat_matrix_diag())
    close(results.resid_adjusted.xs("y", level="c"), adjusted)


@pytest.mark.parametrize("solver", ["auto", "lagrange"])
def test_multinomial_logits(solver, seed=5):
    table, frame = random_table(seed)
    model = GeneralizedLoglinear(["d"], formula="level*(a + c)", strata=list("abc"), solver=solver)
    results = model.fit(table).results_
    records = frame.loc[frame.index.repeat(frame["n"])]
    peer = MNLogit(records["d"].factorize(sort=True)[0], design_of("a + c", records)).fit(disp=0)
    close([results.llf, results.aic, results.bic], [peer.llf, peer.aic, peer.bic])
    names = list(peer.params.index)
    close(results.params[names], peer.params[0])
    close(results.bse[names], peer.bse[0])
    differences = ["level[T.z]", *(f"level[T.z]:{name}" for name in names[1:])]
    close(results.params[differences], peer.params[1] - peer.params[0])


@pytest.mark.parametrize("solver", ["ipf", "newton", "lagrange"])
@pytest.mark.parametrize("formula", HIERARCHICAL[2:5])
def test_solvers_agree(formula, solver, seed=6):
    table, frame = random_table(seed, zeros=True)
    results = LoglinearModel(formula, solver=solver, sampling="poisson").fit(table).results_
    glm = poisson_glm(frame, design_of(formula, frame))
    check_fit(results, glm)
    check_params(results, glm.params, glm.cov_params())


@pytest.mark.parametrize(
    "model",
    [
        LoglinearModel(next(iter(SPECIAL)), solver="ipf"),
        LoglinearModel(margin=["a", "b"], solver="ipf"),
        LoglinearModel(solver="newton", method="wls"),
        LoglinearModel(solver="em"),
        MarginalHomogeneity(["a", "b"], solver="ipf"),
        MarginalHomogeneity(["a", "b"], solver="newton"),
    ],
)
def test_solvers_that_do_not_apply_are_refused(model):
    with pytest.raises(ValueError, match=f'solver="{model.solver}"'):
        model.fit(random_table(0)[0])
