import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from skcat import LoglinearModel, SupplementedMarginsModel, SymmetryFamily, Table
from skcat.datasets import load_vision
from skcat.model_selection import StepwiseLoglinear, cross_val_table
from tests.benchmarks.calibration.rows.selection import TRUTH, choice, draw


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize("criterion", ["aic", "bic", "lr", "cv"])
def test_the_generating_model_is_found(chain, direction, criterion):
    search = StepwiseLoglinear(
        direction=direction, criterion=criterion, alpha=0.001, cv=3, random_state=0
    ).fit(chain)
    assert search.best_estimator_.formula == TRUTH
    path = search.path_
    assert path["formula"][0] == ("a*b*c*d" if direction == "backward" else "a + b + c + d")
    if criterion != "lr":
        loss = -path["cv_score"] if criterion == "cv" else path[criterion]
        assert loss.is_monotonic_decreasing


def test_the_path_reports_each_model(chain):
    start = LoglinearModel("a*b + c*d")
    search = clone(StepwiseLoglinear(start, criterion="likelihood_ratio", alpha=0.001)).fit(chain)
    path = pickle.loads(pickle.dumps(search)).path_
    assert (path["action"] + " " + path["term"]).tolist() == ["start ", "drop c:d", "add b:c"]
    fits = [LoglinearModel(formula).fit(chain) for formula in path["formula"]]
    assert_allclose(path["bic"], [fit.results_.bic for fit in fits])
    assert_allclose(path["pvalue"][1:], stats.chi2.sf(path["deviance"].diff().abs()[1:], 9))
    assert search.score(chain) == fits[-1].score(chain)
    assert "a*b" in str(search.summary())
    assert start.formula == "a*b + c*d"


def test_folds_are_those_of_cross_val_table(chain):
    search = StepwiseLoglinear(criterion="cv", cv=2, random_state=4).fit(chain)
    scores = cross_val_table(search.best_estimator_, chain, cv=2, random_state=4)
    assert search.path_["cv_score"].iloc[-1] == scores.mean()


def test_underflowing_pvalues_still_rank_terms(chain):
    table = Table(chain.to_numpy().transpose() * 1e6, list("dcba"))
    path = StepwiseLoglinear(criterion="lr", max_order=2).fit(table).path_
    assert path["term"][1:3].tolist() == ["b:a", "c:b"]
    assert len(path) == 7


def test_the_strata_keep_their_term(chain):
    search = StepwiseLoglinear(LoglinearModel(strata=["a", "d"]), direction="backward", max_order=2)
    assert search.fit(chain).best_estimator_.formula == "a*b + a*d + b*c"


def test_awkward_names_and_a_column_of_counts(chain):
    cells = chain.to_frame().set_axis(["a b", "x`y", 3, "a:b", "n obs"], axis=1)
    search = StepwiseLoglinear(LoglinearModel("`n obs` ~ .")).fit(cells)
    assert search.best_estimator_.formula == "`n obs` ~ `a b`*`x``y` + `x``y`*`3` + `a:b`"
    assert search.score(cells) == pytest.approx(LoglinearModel(TRUTH).fit(chain).score(chain))


def test_special_terms_stay():
    search = StepwiseLoglinear(LoglinearModel(". + symm(right, left)")).fit(load_vision())
    assert search.best_estimator_.formula == "right + left + symm(right, left)"


def test_a_term_without_parameters_is_dropped_and_never_added():
    table = Table([[[30], [5]], [[6], [40]]], list("abc"))
    for direction in ("both", "backward"):
        search = StepwiseLoglinear(direction=direction).fit(table)
        assert search.best_estimator_.formula == "a*b + c"


def test_incomplete_data(chain):
    table = chain.margin("a", "b", "d").supplement("a", [50, 60, 70, 80])
    search = StepwiseLoglinear(SupplementedMarginsModel(LoglinearModel())).fit(table)
    assert search.best_estimator_.model.formula == "a*b + d"


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_backward_starts_within_the_limits():
    X = np.random.default_rng(0).integers(5, size=(100, 40))
    with pytest.warns(UserWarning, match="starts from all terms of order 1"):
        search = StepwiseLoglinear(direction="backward").fit(X)
    assert search.best_estimator_.results_.df_model == 160


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
def test_candidates_past_a_limit_are_skipped():
    # Closing the triangle needs all 300³ cells listed.
    X = np.random.default_rng(0).integers(2, size=(100, 3))
    model = LoglinearModel("x0*x1 + x1*x2", categories=[range(300)] * 3)
    with pytest.warns(UserWarning, match="skipped 1 model"):
        assert len(StepwiseLoglinear(model, direction="forward").fit(X).path_) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"direction": "up"}, "direction"),
        ({"criterion": "dic"}, "criterion"),
        ({"alpha": 5}, "alpha"),
        ({"max_order": 0}, "max_order"),
        ({"estimator": SymmetryFamily()}, "must be a LoglinearModel"),
        ({"estimator": LoglinearModel(design=np.eye(6))}, "design"),
        ({"estimator": LoglinearModel("0 + a + b")}, "intercept"),
    ],
)
def test_refusals(ragged, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        StepwiseLoglinear(**settings).fit(ragged)


@pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize(("search", "least"), [("grid, cross-validation", 3), ("stepwise, BIC", 4)])
def test_recovery_improves_with_the_sample(search, least):
    rng = np.random.default_rng(0)
    few, many = (
        sum(choice(search, draw(rng, size)).formula == TRUTH for _ in range(4))
        for size in (100, 20_000)
    )
    assert few < many and many >= least
