"""The likelihood, against direct integration of the multivariate normal."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skcat._regression.copula.autoregressive import AutoregressiveNormals
from skcat._regression.copula.exchangeable import ExchangeableNormals
from skcat._regression.copula.normal_intervals import FAR
from skcat._regression.panel import Panel
from tests.regression.studies import SLOPES, fit, probabilities, study

pytestmark = pytest.mark.filterwarnings("error")


def box(lower, upper, matrix):
    """The probability of a box in up to three dimensions, by one normal after another."""
    points, weights = special.roots_legendre(40)
    root, drawn, mass = np.linalg.cholesky(matrix), np.zeros((1, 0)), np.ones(1)
    for t in range(len(lower)):
        mean = drawn @ root[t, :t]
        low, high = (np.clip((end[t] - mean) / root[t, t], -8, 8) for end in (lower, upper))
        if t == len(lower) - 1:
            return mass @ (special.ndtr(high) - special.ndtr(low))
        nodes = low[:, None] + (high - low)[:, None] * (points + 1) / 2
        heights = np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)
        mass = ((mass * (high - low))[:, None] * heights * weights / 2).ravel()
        drawn = np.column_stack([drawn.repeat(len(points), axis=0), nodes.ravel()])


def correlations(times, association, rho):
    lags = np.abs(np.subtract.outer(times, times))
    return rho ** (lags if association == "ar1" else lags > 0)


def test_the_oracle_agrees_with_scipy():
    matrix = correlations(np.array([0, 1, 2.5]), "ar1", 0.7)
    lower, upper = np.array([-np.inf, 0.2, -1]), np.array([0.5, np.inf, 0.3])
    theirs = stats.multivariate_normal(cov=matrix, seed=0).cdf(upper, lower_limit=lower)
    assert box(lower, upper, matrix) == pytest.approx(theirs, abs=5e-5)


@pytest.mark.parametrize(
    ("measure", "association"),
    [("adjacent_logits", "exchangeable"), ("continuation_logits", "ar1")],
)
def test_the_fit_is_the_maximum_of_the_integral_and_has_its_curvature(measure, association):
    rng = np.random.default_rng(1)
    rows = study(rng, 25, 3, 3, measure, association, 0.7, gaps=0.2)
    rows["time"] += rng.uniform(0, 0.6, len(rows))
    covariates, answers, times = (rows[own].to_numpy() for own in (list(SLOPES), "y", "time"))
    subjects = list(rows.groupby("id").indices.values())

    def logs(point):
        chances = probabilities(measure, (covariates @ point[2:5])[:, None] + point[:2])
        cuts = np.pad(special.ndtri(chances.cumsum(axis=1)[:, :2]), ((0, 0), (1, 1)))
        cuts[:, 0], cuts[:, 3] = -np.inf, np.inf
        lower, upper = (cuts[np.arange(len(rows)), answers + side] for side in (0, 1))
        matrices = (correlations(times[at], association, point[5]) for at in subjects)
        return np.log(
            [box(lower[at], upper[at], m) for at, m in zip(subjects, matrices, strict=True)]
        )

    options = {"measure": measure, "association": association, "method": "ml"}
    results = fit(rows, **options)
    point, steps = np.append(results.params, results.association["estimate"]), 1e-3 * np.eye(6)
    centre = logs(point).sum()
    ahead, behind = (np.array([logs(point + side * step) for step in steps]) for side in (1, -1))
    scores, bends = (ahead - behind) / 2e-3, (ahead + behind).sum(axis=1) - 2 * centre
    hessian = np.diag(bends)
    for j, k in zip(*np.triu_indices(6, 1), strict=True):
        both = (
            sum(logs(point + side * (steps[j] + steps[k])).sum() for side in (1, -1)) - 2 * centre
        )
        hessian[j, k] = hessian[k, j] = (both - bends[j] - bends[k]) / 2
    inverse = np.linalg.inv(-hessian / 1e-6)
    assert results.llf == pytest.approx(centre, abs=1e-6)
    assert scores.sum(axis=1) == pytest.approx(0, abs=2e-3)
    sandwich = inverse @ scores @ scores.T @ inverse
    with pytest.warns(UserWarning, match="too few subjects"):
        robust = fit(rows, cov_type="robust", **options)
    for own, matrix in (results, inverse), (robust, sandwich):
        errors = np.append(own.bse, own.association["se"])
        assert errors == pytest.approx(np.sqrt(matrix.diagonal()), rel=2e-3)


def one_subject(structure, times, lower, upper, rho):
    zeros = np.zeros(len(times), dtype=int)
    panel = Panel(zeros, 2, zeros, np.asarray(times, dtype=float), zeros + 1.0)
    limits = np.stack([lower, upper])[:, :, None]
    return structure(panel).integrate(panel.groups[0], limits, np.zeros((1, *limits.shape)), rho)


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.9, 0.999])
@pytest.mark.parametrize(("size", "share"), [(3, 0.0), (4, 0.5), (500, 0.0), (500, 0.3)])
def test_the_shared_normal_holds_for_large_subjects_and_strong_correlations(rho, size, share):
    cuts, is_above = np.random.default_rng(0).normal(1, 0.1, size), np.arange(size) < share * size
    signs = np.where(is_above, -1, 1)

    def height(u):
        below = signs * (cuts - np.sqrt(rho) * u) / np.sqrt(1 - rho)
        return special.log_ndtr(below).sum() - u * u / 2 - np.log(2 * np.pi) / 2

    ends = np.where(is_above, cuts, -FAR), np.where(is_above, FAR, cuts)
    found = one_subject(ExchangeableNormals, range(size), *ends, rho).logs[0]
    breaks = np.linspace(0, 1.4, 15)
    ratio = integrate.quad(lambda u: np.exp(height(u) - found), -9, 9, points=breaks, limit=200)[0]
    assert ratio == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.99, 0.999])
def test_the_chain_gives_the_orthant_probability_of_three_normals(rho):
    times = np.array([0, 1, 4])
    found = one_subject(AutoregressiveNormals, times, np.zeros(3), np.full(3, FAR), rho)
    pairs = correlations(times, "ar1", rho)[np.triu_indices(3, 1)]
    assert np.exp(found.logs[0]) == pytest.approx(
        1 / 8 + np.arcsin(pairs).sum() / (4 * np.pi), 1e-7
    )


def test_independent_rows_are_a_proportional_odds_model():
    rows = study(np.random.default_rng(0), 150, 1, 4, "cumulative_logits").drop(columns="time")
    theirs = OrderedModel(rows["y"], rows[["trt", "x"]], distr="logit").fit(method="newton", disp=0)
    ours = fit(rows, "y ~ trt + x", time=None, measure="cumulative_logits", method="ml")
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.params.iloc[3:].tolist() == pytest.approx(-theirs.params.iloc[:2], abs=1e-5)
    assert ours.bse.iloc[3:].tolist() == pytest.approx(theirs.bse.iloc[:2].tolist(), abs=1e-5)


def test_a_negative_association_ends_at_the_bound_with_the_fit_of_independence():
    rows = study(np.random.default_rng(0), 100, 2, correlation=0.8)
    rows["y"] = np.where(rows["time"] == 1, 1 - rows["y"], rows["y"])
    results = fit(rows, method="ml")
    independent = fit(rows, method="ml", association="independence")
    assert results.converged
    assert results.association["estimate"].item() == 0
    assert results.params.tolist() == pytest.approx(independent.params.tolist(), abs=1e-6)
    assert results.compare_lr_test(independent).pvalue == pytest.approx(1, abs=1e-3)
    assert "lower bound of 0" in " ".join(str(results.summary()).split())


def test_dropout_by_the_last_answer_biases_the_equations_and_not_the_likelihood():
    options = {"measure": "cumulative_logits"}
    rng = np.random.default_rng(0)
    rows = study(rng, 1000, 4, 3, correlation=0.7, leaving=[0.02, 0.2, 0.6], **options)
    with pytest.warns(UserWarning, match="Dropout depends on the last answer.*method='ml'"):
        naive = fit(rows, association="independence", **options)
    safe = fit(rows, method="ml", **options)
    assert naive.params["time"] > 0
    assert safe.params["time"] == pytest.approx(SLOPES["time"], abs=3 * safe.bse["time"])


def test_answers_close_in_time_get_the_nodes_that_they_need():
    times = np.array([0, 0.002, 1.5])
    lower = np.array([0.3, -FAR, -0.5])
    upper = np.array([FAR, 0.33, 0.2])

    def exact(rho):
        # Given the middle normal, the other two are independent.
        def height(z):
            near = rho ** np.abs(times - times[1])[::2]
            ends = [(end[::2] - near * z) / np.sqrt(1 - near**2) for end in (lower, upper)]
            return stats.norm.pdf(z) * np.prod(special.ndtr(ends[1]) - special.ndtr(ends[0]))

        return np.log(integrate.quad(height, -0.2, upper[1], epsabs=1e-13)[0])

    found = one_subject(AutoregressiveNormals, times, lower, upper, 0.6**0.002)
    slope = (exact(0.6001) - exact(0.5999)) / (0.6001**0.002 - 0.5999**0.002)
    assert found.logs[0] == pytest.approx(exact(0.6), abs=1e-6)
    assert found.by_correlation[0] == pytest.approx(slope, rel=1e-4)
