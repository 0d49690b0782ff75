"""Results that have parameters and no table, against statsmodels' least squares."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skcat import LoglinearModel, Table
from skcat._inference.reference import StudentReference
from skcat._inference.statement import Labels
from skcat._results.parameters import GivenParameters, ParameterResults

RNG = np.random.default_rng(0)
OLS = sm.OLS(RNG.normal(size=12), RNG.normal(size=(12, 3)))
LABELS = Labels.of(["a", "b", "c"], {"a": [0], "bc": [1, 2]})


class Small(ParameterResults):
    _reference = StudentReference(9)


@pytest.mark.parametrize(("kind", "use_t"), [(ParameterResults, False), (Small, True)])
def test_tests_and_intervals_follow_the_reference(kind, use_t):
    peer = OLS.fit(use_t=use_t)
    results = kind(GivenParameters(LABELS, peer.params, peer.cov_params()))
    columns = [peer.params, peer.bse, peer.tvalues, peer.pvalues, peer.conf_int(0.1)]
    assert_allclose(results.summary_frame(0.1), np.column_stack(columns))
    ours, theirs = results.t_test("a = b"), peer.t_test([1, -1, 0])
    assert_allclose(ours.pvalue, theirs.pvalue)
    assert_allclose(ours.conf_int(), theirs.conf_int())
    assert_allclose(results.wald_test("a = b").pvalue, theirs.pvalue)
    assert ("P>|t|" in str(results.summary())) == ("P>|t|" in str(ours)) == use_t


def test_the_joint_test_of_a_mean_is_hotellings():
    from statsmodels.stats.multivariate import test_mvmean as hotelling

    sample = RNG.normal(size=(10, 3))
    results = Small(GivenParameters(LABELS, sample.mean(axis=0), np.cov(sample.T) / 10))
    joint, terms = results.wald_test(np.eye(3)), results.wald_test_terms()
    assert_allclose(
        [joint.statistic, joint.pvalue], [hotelling(sample).t2, hotelling(sample).pvalue]
    )
    assert_allclose(terms.table["pvalue"]["bc"], hotelling(sample[:, 1:]).pvalue)
    assert "chi2" not in str(joint) + str(terms)
    assert np.isnan(StudentReference(2).joint_pvalue(5.0, 3))


def test_exp_gives_woolfs_interval_and_leaves_the_test_alone():
    counts = [[18, 7], [9, 16]]
    results, peer = LoglinearModel("x0*x1").fit(Table(counts)).results_, sm.stats.Table2x2(counts)
    expected = {
        "estimate": peer.oddsratio,
        "se": peer.log_oddsratio_se,
        "statistic": peer.log_oddsratio / peer.log_oddsratio_se,
        "pvalue": peer.oddsratio_pvalue(),
        "lower": peer.oddsratio_confint()[0],
        "upper": peer.oddsratio_confint()[1],
    }
    row = results.summary_frame(exp=True).iloc[-1]
    assert list(row.index) == list(expected)
    assert_allclose(row, list(expected.values()))
