"""Published association models. The figures agree with gnm (Turner and Firth)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat import LogMultiplicativeModel
from skcat.datasets import load_mental_health, load_occupational_status, load_yaish

PRINTED = {"atol": 6e-5, "rtol": 0}


def test_one_dimension_of_mental_health():
    results = LogMultiplicativeModel().fit(load_mental_health()).results_
    assert (round(results.deviance, 4), results.df_resid) == (3.5706, 8)
    assert results.strengths.loc[("rc(ses, health)", 1), "estimate"] == pytest.approx(0.16649, 4e-5)
    scores = results.scores["estimate"]["rc(ses, health)", 1]
    assert_allclose(scores["ses"], [-1.1123, -1.1214, -0.3711, 0.0270, 1.0104, 1.8182], **PRINTED)
    assert_allclose(scores["health"], [-1.6775, -0.1404, 0.1370, 1.4137], **PRINTED)
    assert list(scores["health"].index) == ["well", "mild", "moderate", "impaired"]
    assert results.scores.index.names == ["term", "dimension", "variable", "category"]
    assert list(results.scores) == list(results.strengths) == ["estimate", "se", "lower", "upper"]


def test_two_dimensions_of_mental_health():
    results = LogMultiplicativeModel("rc(ses, health, 2)").fit(load_mental_health()).results_
    assert (round(results.deviance, 4), results.df_resid) == (0.5225, 3)
    assert_allclose(results.strengths["estimate"], [0.17101, 0.04303], atol=6e-6)
    first = [-1.0989, -1.1167, -0.3669, 0.0226, 0.9518, 1.8705, -1.6820, -0.1358, 0.1370, 1.4102]
    second = [-0.4469, -0.7233, -0.4242, 1.2731, 1.0107, -1.5699, 0.6848, 0.2086, -1.8317, 0.8413]
    assert_allclose(results.scores["estimate"], first + second, **PRINTED)


def test_homogeneous_scores_beside_the_diagonal():
    formula = "homogeneous(origin, destination) + diag(origin, destination)"
    results = LogMultiplicativeModel(formula).fit(load_occupational_status()).results_
    assert (round(results.deviance, 4), results.df_resid) == (32.5610, 34)
    assert_allclose(results.strengths["estimate"], [0.45818], atol=6e-6)
    scores = [-2.5384, -2.2159, -1.3322, -0.4696, -0.4443, 0.3118, 0.9266, 1.2864]
    for variable in ("origin", "destination"):
        assert_allclose(results.scores["estimate"].xs(variable, level=2), scores, **PRINTED)
    diagonal = [1.5267, 0.4560, -0.0160, 0.3892, 0.7385, 0.1347, 0.4576, 0.3885]
    assert_allclose(results.params.filter(like="diag"), diagonal, **PRINTED)


@pytest.mark.parametrize(
    "options", [{}, {"coding": "effect"}, {"strata": "education"}, {"sampling": "poisson"}], ids=str
)
def test_unidiff_with_expected_information(options):
    model = LogMultiplicativeModel("unidiff(origin, destination, education)", n_init=2, **options)
    results = model.fit(load_yaish()).results_
    assert (round(results.deviance, 4), results.df_resid) == (200.3259, 116)
    beta, se = results.strengths[["estimate", "se"]].to_numpy().T
    assert_allclose(beta, [1, 0.7982, 0.4755, 0.3538, 0.1055], **PRINTED)
    assert_allclose(np.log(beta), [0, -0.2254, -0.7434, -1.0389, -2.2495], **PRINTED)
    assert_allclose(se / beta, [0, 0.1612, 0.2335, 0.3434, 0.9454], **PRINTED)
    assert results.strengths.index.names == ["term", "layer"]
    assert results.scores.empty
