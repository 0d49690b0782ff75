"""Reference values: geepack's and multgee's for GEE, and those of direct maximisation for ML."""

import pytest

from skcat import MarginalRegression
from skcat.datasets import load_koch, load_ohio


def ohio(**options):
    model = MarginalRegression("resp ~ age * smoke", subject="id", time="age", **options)
    return model.fit(load_ohio()).results_


def koch(measure, **options):
    model = MarginalRegression("y ~ trt + day", subject="id", time="day", measure=measure)
    return model.set_params(**options).fit(load_koch()).results_


def check(results, params, errors, unit):
    assert results.converged
    assert results.params.tolist() == pytest.approx(params, abs=unit)
    assert results.bse.tolist() == pytest.approx(errors, abs=unit)


INDEPENDENT = [-1.90084, -0.14125, 0.31395, 0.07084]


@pytest.mark.parametrize(
    ("options", "params", "errors"),
    [
        ({"association": "independence"}, INDEPENDENT, [0.11908, 0.05821, 0.18784, 0.08829]),
        (
            {"association": "independence", "cov_type": "bias_reduced"},
            INDEPENDENT,
            [0.11942, 0.05838, 0.18866, 0.08867],
        ),
        ({}, [-1.90050, -0.14124, 0.31383, 0.07083], [0.11909, 0.05820, 0.18784, 0.08828]),
        (
            {"association": "unstructured"},
            [-1.90837, -0.14183, 0.30163, 0.06845],
            [0.11913, 0.05851, 0.18848, 0.08918],
        ),
    ],
)
def test_ohio_by_estimating_equations(options, params, errors):
    results = ohio(**options)
    assert results.params.index.tolist() == ["Intercept", "age", "smoke", "age:smoke"]
    assert (results.nobs, results.n_subjects) == (2148, 537)
    check(results, params, errors, 1e-5)


def test_working_associations():
    assert ohio().association["estimate"].item() == pytest.approx(0.3546, abs=1e-4)
    odds_ratio = koch("cumulative_logits").association["estimate"].item()
    assert odds_ratio == pytest.approx(3.300, abs=1e-3)


@pytest.mark.parametrize(
    ("measure", "association", "params", "errors"),
    [
        (
            "cumulative_logits",
            "independence",
            [-3.57883, -0.81074, 1.16452, 0.19994],
            [0.40215, 0.32254, 0.33917, 0.02509],
        ),
        (
            "cumulative_logits",
            "exchangeable",
            [-3.59945, -0.83572, 1.16478, 0.20159],
            [0.40435, 0.32372, 0.34394, 0.02493],
        ),
        (
            "adjacent_logits",
            "independence",
            [2.85059, 0.76261, -0.95127, -0.16626],
            [0.38473, 0.27182, 0.27705, 0.02238],
        ),
    ],
)
def test_koch_by_estimating_equations(measure, association, params, errors):
    results = koch(measure, association=association)
    assert results.params.index.tolist() == ["Intercept[1]", "Intercept[2]", "trt", "day"]
    check(results, params, errors, 1e-5)


def test_koch_with_baseline_logits():
    results = koch("logits", association="independence")
    names = [f"{term}[{level}]" for term in ("Intercept", "trt", "day") for level in (2, 3)]
    assert results.params.index.tolist() == names
    check(
        results,
        [2.41782, 3.54774, -0.83437, -1.92174, -0.12843, -0.33899],
        [0.42767, 0.57002, 0.34750, 0.55850, 0.03592, 0.04409],
        1e-5,
    )


@pytest.mark.parametrize(
    ("data", "association", "params", "errors", "correlation", "llf"),
    [
        (
            "ohio",
            "exchangeable",
            [-1.8885, -0.1428, 0.2958, 0.0737],
            [0.1163, 0.0562, 0.1832, 0.0889],
            [0.5986, 0.0406],
            -797.6956,
        ),
        (
            "ohio",
            "ar1",
            [-1.9096, -0.1484, 0.2922, 0.0831],
            [0.1156, 0.0661, 0.1822, 0.1049],
            [0.6745, 0.0352],
            -803.7767,
        ),
        (
            "koch",
            "exchangeable",
            [-3.5786, -0.8337, 1.1736, 0.2005],
            [0.4026, 0.3086, 0.3385, 0.0269],
            [0.4444, 0.0777],
            -242.7025,
        ),
        (
            "koch",
            "ar1",
            [-3.6420, -0.8803, 1.1651, 0.2055],
            [0.4051, 0.3226, 0.3042, 0.0311],
            [0.7895, 0.0418],
            -250.3608,
        ),
    ],
)
def test_maximum_likelihood(data, association, params, errors, correlation, llf):
    options = {"method": "ml", "association": association}
    results = ohio(**options) if data == "ohio" else koch("cumulative_logits", **options)
    check(results, params, errors, 1e-4)
    assert results.association.iloc[0, :2].tolist() == pytest.approx(correlation, abs=1e-4)
    assert results.llf == pytest.approx(llf, abs=1e-4)
    assert results.aic == pytest.approx(-2 * llf + 10, abs=1e-3)
