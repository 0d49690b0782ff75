"""Firth's penalty, against brglm2, closed forms and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning

from skcat import MarginalRegression
from skcat.exceptions import BoundaryWarning
from tests.data import read_frame

pytestmark = pytest.mark.filterwarnings("error")

ENDOMETRIAL = read_frame("endometrial")


def endometrial(formula="HG ~ NV + PI + EH", **options):
    return MarginalRegression(formula, **{"penalty": "firth"} | options).fit(ENDOMETRIAL).results_


def test_the_remedy_for_separation_agrees_with_brglm2():
    with pytest.warns(BoundaryWarning, match="separated by NV.*penalty='firth'"):
        endometrial(penalty=None)
    results = endometrial()
    assert results.cov_type == "model"
    assert results.params.tolist() == pytest.approx(
        [3.77456, 2.92927, -0.03475, -2.60416], abs=1e-5
    )
    assert results.bse.tolist() == pytest.approx([1.48869, 1.55076, 0.03958, 0.77602], abs=1e-5)
    assert "Firth" in str(results.summary())


def test_a_saturated_model_adds_a_half_to_each_cell():
    counts = np.array([[12, 0, 7], [3, 9, 0]])
    cells = pd.DataFrame(np.indices((2, 3)).reshape(2, -1).T, columns=["x", "y"])
    model = MarginalRegression("y ~ x", penalty="firth").fit(cells, sample_weight=counts.ravel())
    expected = (counts + 0.5) / (counts + 0.5).sum(axis=1, keepdims=True)
    assert model.predict_proba({"x": [0, 1]}) == pytest.approx(expected)


def test_a_cumulative_probit_maximises_the_penalised_likelihood():
    x = np.linspace(-1, 1, 24)
    y = np.digitize(x, [-0.4, 0.3])
    options = {"measure": "cumulative_logits", "link": "probit", "penalty": "firth"}
    results = MarginalRegression("x", **options).fit({"x": x}, y).results_

    def probabilities(params):
        below = special.ndtr(params[:2] + params[2] * x[:, None])
        return np.diff(below, prepend=0, append=1).clip(1e-300)

    def loss(params):
        own = probabilities(params)
        steps = 1e-5 * np.eye(3)
        slopes = np.array([probabilities(params + s) - probabilities(params - s) for s in steps])
        information = np.einsum("pnj,qnj->pq", slopes / own, slopes)
        return -np.log(own[np.arange(24), y]).sum() - np.linalg.slogdet(information)[1] / 2

    theirs = optimize.minimize(loss, [-1, 1, -3], method="Nelder-Mead", tol=1e-6)
    assert results.params.tolist() == pytest.approx(theirs.x, rel=1e-3)


def test_a_link_with_a_range_is_refused():
    with pytest.raises(ValueError, match="no maximum under link='log'"):
        endometrial(link="log")


def test_profile_limits_and_tests_use_the_penalised_likelihood():
    results = endometrial()
    frame = results.summary_frame(interval="profile")
    limits = [[1.0825, 7.2093], [0.6097, 7.8546], [-0.1245, 0.0405], [-4.3652, -1.2327]]
    assert frame[["lower", "upper"]].to_numpy() == pytest.approx(np.array(limits), abs=1e-4)
    test = results.compare_lr_test(endometrial("HG ~ PI + EH"))
    assert (test.statistic, test.df) == pytest.approx((frame.loc["NV", "statistic"] ** 2, 1))
    with pytest.raises(ValueError, match="Only one of the two models has a penalty"):
        results.compare_lr_test(endometrial("HG ~ PI", penalty=None))


def test_a_bootstrap_of_separated_responses_warns():
    X = pd.DataFrame({"arm": [0, 0, 1, 1], "event": [0, 1, 0, 1]})
    model = MarginalRegression("event ~ arm", penalty="firth")
    with pytest.warns(BoundaryWarning, match="every resample"):
        model.fit(X, sample_weight=[26, 4, 28, 0]).results_.bootstrap(3, random_state=0)
    overlapping = model.fit(X, sample_weight=[26, 9, 28, 7]).results_
    assert overlapping.bootstrap(3, random_state=0).n_failed == 0


def test_separate_slopes_with_no_penalised_maximum_have_no_test():
    # The penalty grows without limit as the middle category of one group vanishes.
    cells = pd.MultiIndex.from_product([[0, 1], [0, 1], [1, 2, 3]], names=["sex", "arm", "y"])
    model = MarginalRegression("y ~ arm + sex", measure="cumulative_logits", penalty="firth")
    model.fit(cells.to_frame(index=False), sample_weight=[19, 7, 6, 6, 5, 16, 10, 0, 1, 7, 2, 5])
    with pytest.warns(ConvergenceWarning, match="did not converge for 'all'"):
        tests = model.results_.proportional_odds_test()
    assert tests["pvalue"].isna().tolist() == [False, False, True]
