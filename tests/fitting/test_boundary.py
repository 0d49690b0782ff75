"""Extended estimates: exact zeros, degrees of freedom, NaN parameters and the warning."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from skcat import GeneralizedLoglinear, LoglinearModel, MarginalHomogeneity, SymmetryFamily, Table
from skcat.exceptions import BoundaryWarning
from tests.fitting.cases import indicators


def fit(model, counts):
    """The results, and the text of each BoundaryWarning."""
    counts = np.asarray(counts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BoundaryWarning)
        results = model.fit(Table(counts, list("abcde"[: counts.ndim]))).results_
    return results, [str(w.message) for w in caught if w.category is BoundaryWarning]


def support(design, counts):
    """The cells that some non-negative table with the data's sufficient statistics fills."""
    size = len(counts)
    # The unknowns are that table, a copy of it capped at one, and the data's multiple.
    program = optimize.linprog(
        np.r_[np.zeros(size), -np.ones(size), 0],
        A_ub=np.c_[-np.eye(size), np.eye(size), np.zeros(size)],
        b_ub=np.zeros(size),
        A_eq=np.c_[design.T, 0 * design.T, -design.T @ (counts > 0)],
        b_eq=np.zeros(design.shape[1]),
        bounds=[(0, None)] * size + [(0, 1)] * size + [(0, None)],
    )
    return program.x[size:-1] > 0.5


def check_extended_estimate(results, messages, design, counts):
    """The likelihood equations hold on exactly the right cells, and the model holds there."""
    counts, fitted = counts.ravel(), results.fittedvalues.to_numpy()
    kept, rank = support(design, counts), np.linalg.matrix_rank
    assert results.converged
    assert_array_equal(fitted > 0, kept)
    assert_array_equal(results.boundary, ~kept)
    assert_allclose(design.T @ fitted, design.T @ counts, atol=1e-5)
    logs = np.log(fitted[kept])
    assert_allclose(design[kept] @ np.linalg.lstsq(design[kept], logs, 1e-9)[0], logs, atol=1e-5)
    assert results.df_resid == kept.sum() - rank(design[kept])
    assert results.df_nominal == len(counts) - rank(design)
    lost = results.df_resid < results.df_nominal or results.params.isna().any()
    assert len(messages) == lost


def dummies(shape, terms):
    """The dummy-coded design, with statsmodels' names."""
    codes, columns = np.indices(shape).reshape(len(shape), -1), {}
    for term in terms:
        for size in range(len(term) + 1):
            for axes in itertools.combinations(term, size):
                for cell in itertools.product(*(range(1, shape[axis]) for axis in axes)):
                    pairs = zip(axes, cell, strict=True)
                    name = ":".join(f"{'abcd'[axis]}[T.{j}]" for axis, j in pairs) or "Intercept"
                    columns[name] = (cell == codes[list(axes)].T).all(axis=1)
    return list(columns), np.array(list(columns.values()), dtype=float).T


HIERARCHIES = [
    [(0, 1), (1, 2), (2, 3)],
    [(0, 1), (1, 2), (0, 2), (2, 3)],
    [(0, 1), (1, 2), (2, 3), (0, 3)],
    list(itertools.combinations(range(4), 2)),
    list(itertools.combinations(range(4), 3)),
]


@pytest.mark.parametrize("seed", range(20))
def test_sparse_hierarchical_models(seed):
    rng, terms = np.random.default_rng(seed), HIERARCHIES[seed % 5]
    solver = ("auto", "ipf", "newton", "lagrange")[seed % 4]
    counts = rng.poisson(rng.gamma(0.7, rng.uniform(0.7, 5), rng.integers(2, 4, 4)))
    margins = [tuple("abcd"[axis] for axis in term) for term in terms]
    results, messages = fit(LoglinearModel(margins, sampling="poisson", solver=solver), counts)
    names, design = dummies(counts.shape, terms)
    check_extended_estimate(results, messages, design, counts)
    fitted = results.fittedvalues.to_numpy()
    design, fitted = design[fitted > 0], fitted[fitted > 0]
    inverse = np.linalg.pinv(design * np.sqrt(fitted)[:, None], 1e-10)
    lost = np.where(np.diag(np.linalg.pinv(design, 1e-10) @ design) > 1 - 1e-8, 0, np.nan)
    params = inverse @ (np.sqrt(fitted) * np.log(fitted))
    assert_allclose(results.params[names], params + lost, atol=1e-5)
    assert_allclose(results.bse[names], np.linalg.norm(inverse, axis=1) + lost, rtol=1e-5)


@pytest.mark.parametrize("seed", range(16))
def test_sparse_symmetry_models(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.gamma(0.6, 3, (4, 4)))
    i, j = np.indices((4, 4)).reshape(2, -1)
    pairs = np.eye(16)[4 * np.minimum(i, j) + np.maximum(i, j)]
    designs = {
        "symmetry": pairs,
        "conditional": np.c_[pairs, i < j],
        "diagonals": np.c_[pairs, np.eye(4)[(j - i).clip(0)][:, 1:]],
        "linear_diagonals": np.c_[pairs, j - i],
        "another_linear_diagonals": np.c_[pairs, (i < j) * (4 - (j - i))],
        "two_ratios": np.c_[pairs, j - i, i < j],
        "quasi_symmetry": np.c_[pairs, np.eye(4)[i]],
        "quasi_independence": np.c_[np.eye(4)[i], np.eye(4)[j], np.eye(4)[i] * (i == j)[:, None]],
    }
    kind = list(designs)[seed % 8]
    check_extended_estimate(*fit(SymmetryFamily(kind), counts), designs[kind], counts)


@pytest.mark.parametrize("seed", range(12))
def test_sparse_logit_models(seed):
    rng = np.random.default_rng(seed)
    shape = (3, 3, rng.integers(2, 4))
    counts = rng.poisson(rng.gamma(0.4, 2, shape))
    counts[..., rng.integers(2)] += counts.sum(axis=2) == 0
    solver = ("auto", "lagrange")[seed % 2]
    model = GeneralizedLoglinear(["c"], formula="level*(a + b)", strata=["a", "b"], solver=solver)
    design = indicators(shape, [(0, 1), (0, 2), (1, 2)])
    check_extended_estimate(*fit(model, counts), design, counts)


def test_zeros_with_every_margin_positive():
    counts = np.array([0, 5, 7, 3, 4, 6, 2, 0]).reshape(2, 2, 2)
    results, (message,) = fit(LoglinearModel(".**2"), counts)
    assert_allclose(results.fittedvalues, counts.ravel(), rtol=1e-7)
    assert (results.df_resid, results.df_nominal) == (0, 1)
    assert results.params.isna().all()
    assert message.count("cell (") == 2


def test_an_empty_margin_is_named():
    counts = np.arange(1, 13).reshape(2, 2, 3)
    counts[1, 1] = 0
    results, (message,) = fit(LoglinearModel("a*b + c"), counts)
    assert "margin (a=1, b=1)" in message
    assert list(results.params.index[results.params.isna()]) == ["a[T.1]:b[T.1]"]
    assert (results.df_resid, results.df_nominal) == (4, 6)
    assert_allclose(results.gof["pvalue"].iloc[0], stats.chi2.sf(results.deviance, 4))


@pytest.mark.parametrize("model", [LoglinearModel(), SymmetryFamily(), MarginalHomogeneity()])
def test_no_warning_when_nothing_is_lost(model):
    results, messages = fit(model, [[0, 4, 0], [2, 9, 3], [1, 5, 7]])
    assert not messages
    assert results.df_resid == results.df_nominal


def test_an_empty_pair_takes_a_degree_of_freedom():
    results, (message,) = fit(SymmetryFamily(), [[5, 4, 0], [2, 9, 3], [0, 5, 7]])
    assert (results.df_resid, results.df_nominal) == (2, 3)
    assert_allclose(results.pearson_chi2, 4 / 6 + 4 / 8)
    assert "a=0, b=2" in message


@pytest.mark.parametrize("measure", ["logits", "cumulative_logits"])
@pytest.mark.parametrize("solver", ["auto", "lagrange"])
@pytest.mark.parametrize("middle", [[0, 6], [3, 6]])
def test_separation(measure, solver, middle):
    counts = [[7, 0], [4, 0], middle, [0, 5]]
    model = GeneralizedLoglinear(
        ["b"], measure=measure, formula="linear(a)", strata="a", solver=solver
    )
    results, messages = fit(model, counts)
    assert_allclose(results.fittedvalues, np.ravel(counts), rtol=1e-6)
    assert results.params.isna().all()
    assert (results.df_resid, results.df_nominal, len(messages)) == (0, 2, 1)


@pytest.mark.parametrize("measure", ["cumulative", "adjacent", "continuation"])
@pytest.mark.parametrize("extreme", [[6, 0, 0], [0, 0, 6]])
def test_one_separated_group_leaves_the_others_alone(measure, extreme):
    model = GeneralizedLoglinear(
        ["b"], measure=f"{measure}_logits", formula="level + a", strata="a"
    )
    counts = [[5, 7, 3], [2, 6, 9]]
    others, _ = fit(model, counts)
    results, messages = fit(model, [*counts, extreme])
    assert len(messages) == 1
    assert_allclose(results.fittedvalues, [*others.fittedvalues, *extreme], rtol=1e-5)
    assert_allclose(results.params, [*others.params, np.nan], rtol=1e-5)
    assert_allclose(results.bse, [*others.bse, np.nan], rtol=1e-5)
    assert (results.df_resid, results.df_nominal) == (1, 2)


@pytest.mark.parametrize("measure", ["cumulative", "adjacent", "continuation"])
@pytest.mark.parametrize(
    "counts", [[[6, 0, 0], [0, 5, 0], [0, 0, 4]], [[6, 2, 0], [0, 5, 0], [0, 3, 4]]]
)
def test_ordinal_separation(measure, counts):
    formula = "level + linear(a)"
    model = GeneralizedLoglinear(["b"], measure=f"{measure}_logits", formula=formula, strata="a")
    results, messages = fit(model, counts)
    assert_allclose(results.fittedvalues, np.ravel(counts), rtol=1e-5)
    assert np.isnan(results.params["linear(a)"])
    assert (results.df_resid, len(messages)) == (0, 1)


@pytest.mark.parametrize("measure", ["logits", "cumulative_logits"])
def test_an_empty_stratum_changes_no_estimate(measure):
    model = GeneralizedLoglinear(["b"], measure=measure, formula="level + linear(a)", strata="a")
    counts = [[5, 7, 3], [2, 6, 9], [1, 4, 8]]
    expected, _ = fit(model, counts)
    results, _ = fit(model, [*counts, [0, 0, 0]])
    for name in ("params", "bse", "deviance", "df_resid", "llf"):
        assert_allclose(getattr(results, name), getattr(expected, name), rtol=1e-6)


def test_an_empty_cell_can_take_mass():
    results, _ = fit(MarginalHomogeneity(), [[10, 8, 0], [2, 10, 8], [0, 2, 10]])
    assert_allclose(results.deviance, 7.429706, atol=1e-6)
    assert_allclose(results.fittedvalues[2, 0], 4 / 3, rtol=1e-6)
    assert results.fittedvalues[0, 2] == 0


def test_separation_in_a_two_way_logit_model():
    counts = np.array([[[4, 0], [1, 0], [1, 0]], [[1, 0], [1, 0], [0, 3]]])
    model = GeneralizedLoglinear(["c"], formula="a + b", strata=["a", "b"])
    design = indicators(counts.shape, [(0, 1), (0, 2), (1, 2)])
    check_extended_estimate(*fit(model, counts), design, counts)


@pytest.mark.parametrize(
    "counts", [np.diag([10, 1, 2]), np.array([[0, 0, 0], [0, 0, 2], [0, 1, 1]])]
)
def test_perfect_linear_association(counts):
    design = np.c_[indicators((3, 3), [(0,), (1,)]), np.outer(range(3), range(3)).ravel()]
    model = LoglinearModel("a + b + linear(a):linear(b)")
    check_extended_estimate(*fit(model, counts), design, counts)


@pytest.mark.parametrize("measure", ["log_probabilities", "logits", "cumulative_logits"])
def test_homogeneity_is_the_same_on_any_scale(measure):
    counts = [[0, 0, 0, 0], [0, 1, 1, 2], [1, 1, 22, 0], [5, 2, 0, 3]]
    expected, _ = fit(MarginalHomogeneity(), counts)
    results, _ = fit(MarginalHomogeneity(measure=measure, max_iter=100), counts)
    assert_allclose(results.deviance, expected.deviance, rtol=1e-6)
    assert results.df_resid == 3
