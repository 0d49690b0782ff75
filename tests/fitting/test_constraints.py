"""Every kind of constraint and method against a general optimiser and dense covariances."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat import (
    GeneralizedLoglinear,
    LoglinearModel,
    MarginalHomogeneity,
    MarginalModel,
    RelationalModel,
    SimultaneousModel,
    SymmetryFamily,
    Table,
)
from tests.fitting import oracles
from tests.fitting.cases import KINDS, SCHEMES, Case
from tests.fitting.oracles import jacobian, projected, shares, standard_errors


def close(actual, expected, what):
    assert_allclose(actual, expected, rtol=2e-4, atol=2e-5, err_msg=what)


def check_optimum(case, results, method):
    counts, fitted = case.counts, results.fittedvalues.to_numpy()
    assert results.converged
    close(case.constraints(fitted), 0, "constraints")
    statistic = {"ml": "likelihood_ratio", "gee": "neyman", "mdi": "discrimination"}[method]
    best = oracles.minimise(method, counts, case.constraints, counts, fitted)
    assert best is not None, "the general optimiser failed"
    close(results.gof.loc[statistic, "statistic"], oracles.loss(method, counts, best), "loss")
    assert_allclose(fitted, best, rtol=2e-3)


def check_least_squares(case, results):
    """One step from the data to the linearised constraints (Grizzle, Starmer and Koch 1969)."""
    counts = case.counts
    slopes, values = jacobian(case.constraints, counts), case.constraints(counts)
    multipliers = np.linalg.pinv(slopes * counts @ slopes.T, 1e-11) @ values
    close(results.gof.loc["wald", "statistic"], values @ multipliers, "Wald")
    close(results.fittedvalues, counts * (1 - multipliers @ slopes), "fitted")


def check_inference(case, results, method):
    counts, fitted = case.counts, results.fittedvalues.to_numpy()
    point = counts if method == "wls" else fitted
    weights = counts if method in ("wls", "gee") else fitted
    covariance, rank = projected(weights, jacobian(case.constraints, point))
    residual = projected(weights, case.fixed)[0] - covariance
    assert results.df_resid == results.df_nominal == rank - len(case.fixed)
    slopes = jacobian(case.probabilities, fitted)
    close(results.probabilities_se, standard_errors(slopes, covariance), "probabilities_se")
    spread = standard_errors(np.eye(len(counts)), residual)
    # Off the model, a cell that it does not touch seems to have a variance.
    on_model = fitted if method == "ml" else case.fit(method="ml").fittedvalues.to_numpy()
    constrained = projected(on_model, jacobian(case.constraints, on_model))[0]
    touched = np.diag(projected(on_model, case.fixed)[0] - constrained) > 1e-8
    close(results.resid_adjusted[~touched], 0, "untouched cells")
    free = touched & (spread > 1e-2)
    close(results.resid_adjusted[free], (counts - fitted)[free] / spread[free], "resid_adjusted")
    if case.kind.has_params:
        slopes = jacobian(case.params, point)
        close(results.params, case.params(point) + slopes @ (fitted - point), "params")
        close(results.bse, standard_errors(slopes, covariance), "bse")
        close(results.cov_params(), slopes @ covariance @ slopes.T, "cov_params")

    def gamma(cells):
        return np.array([oracles.gamma(shares(m, 0, 1)) for m in case.layers(cells)])

    frame, slopes = results.measure("gamma", [("a", "b")]), jacobian(gamma, point)
    estimate = gamma(point) + slopes @ (fitted - point)
    close(frame["observed"], gamma(counts), "observed measure")
    close(frame["fitted"], estimate, "fitted measure")
    close(frame["se"], standard_errors(slopes, covariance), "se of a measure")
    spread = standard_errors(slopes, residual)
    free = spread > 1e-3
    expected = (gamma(counts) - estimate)[free] / spread[free]
    close(frame["resid_adjusted"][free], expected, "residual of a measure")


def check(case, method):
    results = case.fit(method=method)
    if method == "wls":
        check_least_squares(case, results)
    else:
        check_optimum(case, results, method)
    check_inference(case, results, method)


@pytest.mark.parametrize(("number", "name"), list(enumerate(KINDS)))
def test_maximum_likelihood(number, name):
    zeros = KINDS[name](1).takes_zeros and number % 2 == 1
    check(Case(name, SCHEMES[number % 3], 0, zeros=zeros), "ml")


@pytest.mark.parametrize(("number", "name"), list(enumerate(KINDS))[::2])
def test_other_methods(number, name):
    check(Case(name, SCHEMES[number // 3 % 3], 1), ("wls", "gee", "mdi")[number % 3])


@pytest.mark.parametrize("method", ["ml", "wls", "gee", "mdi"])
def test_standard_errors_are_the_delta_method_where_the_model_holds(method):
    case = Case("variance", "product", 0)
    centre = case.counts = case.fit().fittedvalues.to_numpy()
    expected, slopes = case.fit(method=method).bse, []
    for step in 1e-3 * np.eye(len(centre)):
        case.counts = centre + step
        slopes.append(case.fit(method=method).params)
    case.counts = centre
    slopes = 1e3 * (np.array(slopes) - case.params(centre)).T
    close(expected, standard_errors(slopes, projected(centre, case.fixed)[0]), "bse")


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["probabilities", "joint and marginal"])
def test_conditional_residuals(name, scheme):
    narrow, wide = Case(name, scheme, 0), Case("mean", scheme, 0)
    wide.counts = narrow.counts
    results, wider = narrow.fit(), wide.fit()
    fitted = results.fittedvalues.to_numpy()
    first, second = (projected(fitted, jacobian(c.constraints, fitted))[0] for c in (wide, narrow))

    def margins(cells):
        return np.concatenate([shares(m, 0) for m in narrow.layers(cells)])

    change = margins(wider.fittedvalues.to_numpy()) - margins(fitted)
    expected = change / standard_errors(jacobian(margins, fitted), first - second)
    frame = results.measure("probabilities", ["a"], against=wider)
    close(frame["resid_adjusted"], expected, "conditional residuals")


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    "name",
    ["probabilities", "mean", "std", "cumulative_logits", "kappa regression", "Plackett", "path",
     "matrices", "relational, no overall effect", "joint and marginal", "two joints"],
)  # fmt: skip
def test_sparse_tables(name):
    case = Case(name, "multinomial", 1, sparse=True)
    fitted = case.fit().fittedvalues.to_numpy()
    best = oracles.minimise("ml", case.counts, case.constraints, case.counts + 0.5, fitted + 1e-3)
    close(oracles.loss("ml", case.counts, fitted), oracles.loss("ml", case.counts, best), "G²")


def mean_of(name, value):
    return MarginalModel([name], measure="mean", formula="0", offset=value)


@pytest.mark.parametrize(
    "model",
    [
        mean_of("a", 2.5),
        mean_of("a", 2.0),
        SimultaneousModel([mean_of("a", 0.8), mean_of("a", 1.1)]),
        SimultaneousModel([mean_of("a", 0.8), mean_of("b", 1.1), MarginalHomogeneity()]),
        SimultaneousModel([mean_of("a", 0.8), mean_of("b", 1.1), SymmetryFamily()]),
        SimultaneousModel(
            [LoglinearModel(), MarginalModel(measure="gamma", formula="0", offset=0.3)]
        ),
        MarginalModel(measure="kappa", formula="0", offset=1.2),
        GeneralizedLoglinear(A=np.eye(9)[:2], offset=np.log(0.6)),
        RelationalModel(contrasts=np.eye(9)[0], value=0.1),
    ],
)
def test_contradictions_are_errors(model):
    with pytest.raises(ValueError, match="contradict"):
        model.fit(Table([[9, 4, 2], [3, 8, 5], [1, 6, 7]], ["a", "b"]))


@pytest.mark.parametrize("method", ["wls", "gee", "mdi"])
@pytest.mark.parametrize("model", [LoglinearModel, MarginalHomogeneity])
def test_a_singular_covariance_is_named(model, method):
    counts = [[0, 7], [0, 0]] if model is MarginalHomogeneity else [[4, 7], [0, 3]]
    with pytest.raises(ValueError, match=r"(?s)singular.*ml"):
        model(method=method).fit(Table(counts))
