"""Each kind of variance against statsmodels, on a linear model of clustered rows."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse

from skcat._numerics.variance import BiasReduced, Clustered, ModelBased, SignedRoot, UnitScores

RNG = np.random.default_rng(0)
X = RNG.normal(size=(12, 4, 3))
Y = RNG.normal(size=(12, 4)) + RNG.normal(size=(12, 1))


def information_and_scores(x):
    fit = sm.OLS(Y.ravel(), X.reshape(48, -1)).fit()
    values = np.einsum("ijk,ij->ki", x, fit.resid.reshape(Y.shape))
    batches = [
        UnitScores(units, np.ones(6), values[:, units], lambda units=units: x[units].mT @ x[units])
        for units in np.arange(12).reshape(2, 6)
    ]
    return (x.mT @ x).sum(axis=0), batches


@pytest.mark.parametrize(
    ("variance", "cov_type"),
    [(ModelBased(), "naive"), (Clustered(), "robust"), (BiasReduced(), "bias_reduced")],
)
def test_a_covariance_is_that_of_statsmodels(variance, cov_type):
    gee = sm.GEE(Y.ravel(), X.reshape(48, 3), np.repeat(np.arange(12), 4))
    expected = gee.fit(cov_type=cov_type, scale=1.0).cov_params()
    assert_allclose(variance.covariance(*information_and_scores(X)), expected)

    # A column that repeats another, and is held fixed, changes nothing.
    repeated = information_and_scores(X[:, :, [0, 1, 2, 2]])
    assert_allclose(variance.covariance(*repeated, np.eye(4, 3)), np.pad(expected, (0, 1)))


def test_a_signed_root_centres_without_filling():
    values = RNG.normal(size=(9, 2))
    root = SignedRoot([(1, sparse.eye_array(9, format="csr")), (-1, np.full((1, 9), 1 / 3))])
    assert_allclose(root.covariance(values), 8 * np.cov(values.T))
    assert_allclose(root.variances(values), 9 * values.var(axis=0))
    assert root.variances(np.full(9, 0.7)) == 0
