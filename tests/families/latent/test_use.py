"""Latent models as a user meets them: diagnostics, labels, comparisons, predictions and errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from skcat import (
    LatentClassModel,
    LatentMarkovModel,
    LatentModel,
    LoglinearModel,
    LogMultiplicativeModel,
    MarginalHomogeneity,
    OrderRestrictedModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    Table,
    stats,
)
from skcat.datasets import load_carcinoma, load_crime, load_crime_all, load_labor, load_values
from skcat.exceptions import BoundaryWarning, DataWarning
from skcat.model_selection import TableSearchCV, compare
from skcat.plotting import plot_classes
from tests.families.latent import studies

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
QUICK = {"n_init": 4, "random_state": 0}


def fit(n_classes, X, **options):
    return LatentClassModel(n_classes, **QUICK | options).fit(X).results_


def words(results, **options):
    return " ".join(str(results.summary(**options)).split())


# Diagnostics


def test_a_maximum_that_one_start_found_is_doubted():
    with pytest.warns(ConvergenceWarning, match="Only 1 of 3 starts"):
        results = fit(4, load_carcinoma(), n_init=3, random_state=7)
    assert results.n_starts_at_best == 1
    assert len(results.local_optima) > 1
    assert "1 of 3 reached the best maximum" in words(results)


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = fit(2, load_values(), max_iter=2)
    assert "NOT CONVERGED" in words(results)


def test_the_boundary_is_marked():
    with pytest.warns(BoundaryWarning, match=r"5 probabilities at 0: P\(A=1 \| class=0\)"):
        results = fit(2, load_carcinoma())
    assert "size 0.501 (0.046) 0.499 (0.046) A = 2 1.000* 0.117 (0.043)" in words(results)


def test_two_items_cannot_identify_two_classes():
    with pytest.warns(DataWarning, match="only 3 of its 5"):
        results = fit(2, studies.classes()[["a", "b"]])
    assert results.df_resid == 0
    assert results.params.isna().all()
    with pytest.warns(DataWarning, match="unidentified"):
        assert results.measure("probabilities", ["class"])["fitted"].isna().all()


def test_classes_that_coincide_are_not_identified():
    independent = Table(np.einsum("i,j,k,l", [3, 1], [1, 1], [2, 3], [1, 4]) * 10)
    with pytest.warns(DataWarning, match="not identified at this estimate"):
        assert fit(2, independent).class_sizes["estimate"].isna().all()


def test_gaps_that_the_data_cannot_explain_leave_the_table_open():
    X = studies.classes()[["a"]].mask(np.arange(600)[:, None] % 5 == 0)
    with pytest.warns(DataWarning, match="not identified.*stats.bounds"):
        results = SupplementedMarginsModel(missingness={"a": "a"}, **QUICK).fit(X).results_
    assert results.params.isna().all()


def test_many_items_with_gaps_have_no_test_of_fit():
    X = pd.concat([studies.classes(300, 0.1).add_suffix(str(k)) for k in range(4)], axis=1)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    results = fit(2, X, n_init=1)
    assert np.isnan(results.deviance)
    assert np.isfinite([results.aic, *results.bse]).all()
    assert "too large for one" in words(results)
    assert fit(1, X).bootstrap(4, against=results, random_state=0).pvalue == 0.2


# Labels


def test_classes_of_equal_size_keep_their_labels():
    X = studies.classes(300, missing=0.15, share=0.5, seed=4)
    model = LatentClassModel(n_init=2, random_state=0)
    results, name = model.fit(X).results_, "class[0]:b[1]"
    drawn = results.bootstrap(12, random_state=0).params
    assert drawn["class[0]"].min() < 0.5 < drawn["class[0]"].max()
    assert (drawn[name] - results.params[name]).abs().max() < 0.25
    imputed = SupplementedMarginsModel(model).fit(X).impute(X, 8, random_state=0)
    fits = [clone(model).fit(each).results_ for each in imputed]
    assert np.ptp([each.params[name] for each in fits]) > 0.5
    assert stats.pool(fits).loc[name, "se"] < 0.1


def test_linked_variables_move_together():
    """The larger class at the first wave is the smaller at the second."""
    X = studies.two_waves(turnover=(0.3, 0.05, 0.3, 0.35))
    linked = studies.equal_measurement(False).fit(X).results_.class_sizes["estimate"]
    assert_allclose(linked, [0.65, 0.35, 0.4, 0.6], atol=0.07)
    joint = LoglinearModel("X1*X2 + X1*(a1 + b1 + c1) + X2*(a2 + b2 + c2)")
    apart = LatentModel(joint, latent={"X1": 2, "X2": 2}, **QUICK).fit(X).results_
    assert_allclose(apart.class_sizes["estimate"], [0.65, 0.35, 0.6, 0.4], atol=0.07)
    assert apart.response_probabilities.loc["X2"].index.unique("variable").tolist() == [
        "a2",
        "b2",
        "c2",
    ]


def test_classes_on_a_scale_keep_their_order():
    scale = LoglinearModel("X + linear(X) * (A + B + C + D + E + F + G)", scores={"X": [0, 1, 3]})
    results = (
        LatentModel(scale, latent={"X": 3}, n_init=8, random_state=0).fit(load_carcinoma()).results_
    )
    odds = results.measure("local_log_odds_ratios", [("X", "D")])["fitted"]
    assert odds.iloc[1] == pytest.approx(2 * odds.iloc[0])
    sizes = results.class_sizes["estimate"]
    assert results.measure("mean", ["X"])["fitted"].item() == pytest.approx(sizes @ [0, 1, 3])


def test_markov_classes_rise_with_the_scores():
    waves = load_labor().to_records().columns
    turned = (
        LatentMarkovModel(scores=dict.fromkeys(waves, (1, 0)), **QUICK).fit(load_labor()).results_
    )
    assert turned.response_probabilities["estimate"][0, 2] > 0.9
    assert turned.measure("probabilities", ["class_y1967"])["fitted"].iloc[0] == pytest.approx(
        0.4302, abs=1e-4
    )


# Choosing the number of classes


def test_numbers_of_classes_are_compared_by_the_bootstrap():
    one, two, three = (fit(k, load_carcinoma(), n_init=3) for k in (1, 2, 3))
    independence = LoglinearModel().fit(load_carcinoma()).results_
    for restricted in two, independence:
        with pytest.raises(ValueError, match=r"bootstrap\(against="):
            three.compare_lr_test(restricted)
    assert one.compare_lr_test(independence).df == 0
    test = two.bootstrap(9, against=three, random_state=0)
    assert test.statistic == pytest.approx(62.3654 - 15.2617, abs=1e-3)
    assert (test.pvalue, test.n_failed) == (0.1, 0)
    assert test.statistics.min() > 0


def test_nested_models_with_the_same_classes_have_a_chi_square_test():
    constant, free = (
        LatentMarkovModel(transitions=t, **QUICK).fit(load_labor()).results_
        for t in ("constant", "free")
    )
    assert free.compare_lr_test(constant)[::2] == (pytest.approx(2 * (free.llf - constant.llf)), 6)
    reordered = load_labor().to_records().iloc[:, ::-1]
    assert LoglinearModel("saturated").fit(reordered).results_.compare_lr_test(constant).df == 26


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_criteria_and_searches_find_two_classes():
    X, model = studies.classes(missing=0.1), LatentClassModel(**QUICK)
    table = compare({k: clone(model).set_params(n_classes=k) for k in (1, 2, 3)}, X)
    assert table["bic"].idxmin() == 2
    grid = {"n_classes": [1, 2]}
    for search in TableSearchCV(model, grid, cv=2, random_state=0), GridSearchCV(model, grid, cv=2):
        assert search.fit(X).best_params_ == {"n_classes": 2}


def test_likelihoods_with_and_without_the_gaps_are_not_compared():
    models = [SupplementedMarginsModel(missingness=each, **QUICK) for each in (None, {})]
    at_random, explained = (model.fit(load_crime()).results_ for model in models)
    with pytest.raises(ValueError, match=r"missingness=\{\}"):
        explained.compare_lr_test(at_random)
    with pytest.raises(ValueError, match=r"missingness=\{\}"):
        compare(models, load_crime())


def test_the_bootstrap_draws_gaps_from_their_model():
    """This model fits exactly, so a huge sample from it has the data's shares of every row."""
    gaps = {"first": "first", "second": "second"}
    results = SupplementedMarginsModel(missingness=gaps, n_init=1).fit(load_crime_all()).results_
    own = results._fit
    codes, counts = own.likelihood.draw(own.fitted, np.array([10**9]), np.random.default_rng(0))
    drawn = own.data.with_counts(codes, counts * 756 / 10**9)
    assert_allclose(drawn.counts, own.data.counts, atol=0.1)
    assert results.bootstrap(3, random_state=0).n_failed == 0


# Predictions


def test_new_rows_with_gaps_and_unknown_labels():
    model = pickle.loads(pickle.dumps(LatentClassModel(**QUICK).fit(load_carcinoma())))
    rows = [[None] * 7, [9] * 7, [1, None, 2, 2, None, None, None], [2] + [None] * 6]
    rows = pd.DataFrame(rows, columns=list("ABCDEFG"))
    chances = model.predict_proba(rows)
    assert_allclose(chances[:2], [[0.5012, 0.4988]] * 2, atol=1e-4)
    # Neither class can give the third row, but the first contradicts only one answer.
    assert_allclose(chances[2], [1, 0], atol=1e-9)
    assert model.predict(rows[2:]).tolist() == [0, 0]
    assert np.isfinite(model.score_samples(rows)).all()
    assert model.sample(5).shape == (5, 7)


def test_a_new_stratum_has_the_overall_sizes():
    X = (
        studies.classes()
        .assign(group=lambda X: np.where(X["a"] + X["b"] > 0, "x", "y"))
        .drop(columns=["a", "b"])
    )
    model = LatentClassModel(strata="group", **QUICK).fit(X)
    blank = pd.DataFrame({"c": None, "d": None, "e": None, "group": ["x", "y", "z"]})
    sizes = model.results_.class_sizes["estimate"].unstack().to_numpy()
    overall = X["group"].value_counts(normalize=True).sort_index() @ sizes
    assert_allclose(model.predict_proba(blank), [*sizes, overall], atol=1e-9)


def test_profiles_are_drawn():
    results = fit(2, load_values())
    ax = plot_classes(results)
    assert [text.get_text() for text in ax.get_legend().texts][:2] == [
        "class 0 (72%)",
        "class 1 (28%)",
    ]
    drawn = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == 4]
    for profile in (
        results.response_probabilities["estimate"].xs(2, level="category").unstack().T.to_numpy()
    ):
        assert any(np.allclose(profile, each) for each in drawn)
    with pytest.raises(TypeError, match="latent variables"):
        plot_classes(LoglinearModel().fit(load_values()).results_)


def test_bounds_respect_structural_zeros():
    X = pd.DataFrame(
        {
            "ever": ["no", "no", "yes", "yes", "yes", None],
            "now": ["no", None, "no", "yes", None, None],
        }
    )
    table = Table.from_records(X, structural_zeros=[("no", "yes")])
    assert_allclose(stats.bounds(table, ["now"]) * 6, [[3, 5], [1, 3]])
    assert_allclose(stats.bounds(X, ["now"]) * 6, [[2, 5], [1, 4]])


# Refusals

ITEMS = LoglinearModel("X * (A + B + C + D)")


def latent(model, **sizes):
    return LatentModel(model, latent=sizes or {"X": 2})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LatentClassModel(17), "17 classes are more than the data's 16 distinct rows"),
        (LatentClassModel(0), "n_classes"),
        (LatentClassModel(name="A"), "name of a column"),
        (LatentClassModel(dependent=[("A", "B"), ("B", "C")]), "in two groups"),
        (LatentClassModel(dependent=[("A", "Z")]), "Z"),
        (LatentClassModel(method="wls"), 'Use method="ml"'),
        (LatentClassModel(solver="ipf"), 'Use solver="auto"'),
        (LatentClassModel(sampling="poisson"), "Leave it out"),
        (
            LatentClassModel(structural_zeros=[(1, 1, 1, 3)], categories={"D": [1, 2, 3]}),
            "LatentModel",
        ),
        (LatentMarkovModel(transitions="some"), "transitions"),
        (LatentMarkovModel(strata=["A", "B", "C"]), "two or more waves"),
        (latent(ITEMS, A=2), "name of a column"),
        (latent(ITEMS, X=2, Y=2), "never uses the latent variable 'Y'"),
        (latent(LoglinearModel()), "never uses the latent variable 'X'"),
        (latent(MarginalHomogeneity(["A", "B"])), "never uses the latent variable 'X'"),
        (latent(SimultaneousModel([ITEMS, MarginalHomogeneity(["A", "X"])])), "by label"),
        (latent(SimultaneousModel([ITEMS, OrderRestrictedModel(["A", "B"])])), "order restriction"),
        (latent(LogMultiplicativeModel("rc(X, A) + B + C + D"), X=3), "Log-multiplicative"),
        (latent(LatentClassModel()), "latent variables or missingness= of its own"),
        (LatentModel(ITEMS, latent=["X"]), "latent must map"),
        (SimultaneousModel([LatentClassModel()]), "LatentModel"),
        (SupplementedMarginsModel(missingness={"Z": ["A"]}), "Z"),
        (SupplementedMarginsModel(missingness={"A": ["A"]}, method="two_stage"), 'Use method="ml"'),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(load_values())
