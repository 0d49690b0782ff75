"""Published tables, against an independent optimiser and numerically integrated weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcat import OrderRestrictedModel, Table
from skcat.datasets import load_malformation, load_vietnam

# Stuart (1953): the grades of men's right and left eyes.
MEN = Table([[821, 112, 85, 35], [116, 494, 145, 27], [72, 151, 583, 87], [43, 34, 106, 331]])
# Brown, Stone and Ord-Smith (1983): social class, cigarettes a day, and hypertension or not.
TOXAEMIA = Table(
    [
        [[110, 307], [29, 76], [4, 13]],
        [[316, 819], [105, 301], [15, 37]],
        [[1379, 3324], [612, 2442], [108, 415]],
        [[276, 708], [164, 695], [47, 175]],
        [[98, 268], [96, 355], [21, 69]],
    ],
    ["class", "cigarettes", "hypertension"],
)

# The model, the table, the active rows, both G², both p-values, the weights, some fitted counts.
CASES = {
    "local": (
        OrderRestrictedModel(measure="local_log_odds_ratios", order="positive"),
        load_vietnam(),
        [3, 4, 5, 6, 7, 8, 10, 12],
        (4.1633, 9.0996, 0.0433, 0.8773),
        [0.0258, 0.1157, 0.2296, 0.2671, 0.2031, 0.1065, 0.0394, 0.0104, 0.0019, 0.0002, 0, 0, 0],
        [13.00, 19.00, 41.76, 3.24, 6.26, 9.28, 31.98, 2.48, 20.91, 31.01, 106.80, 8.28],
    ),
    "global": (
        OrderRestrictedModel(measure="global_log_odds_ratios", order="positive"),
        load_vietnam(),
        [3],
        (0.0027, 13.2602, 0.1593, 0.9689),
        [0, 0, 0, 0.0002, 0.0019, 0.0104, 0.0394, 0.1065, 0.2031, 0.2671, 0.2296, 0.1157, 0.0258],
        [13.02, 19.03, 40.06, 4.90, 5.00, 9.00, 32.99, 3.01, 22.00, 28.99, 109.98, 6.02],
    ),
    "margins": (
        OrderRestrictedModel(measure="cumulative_logits", order="decreasing"),
        MEN,
        [3],
        (3.4880, 0.1918, 0.7906, 0.0997),
        [0.0649, 0.2967, 0.4351, 0.2033],
        [821.00, 112.00, 85.00, 38.99, 116.00, 494.00, 145.00, 30.08, 72.00, 151.00, 583.00, 96.93],
    ),
    "dose": (
        OrderRestrictedModel(across="drinks", strata="drinks"),
        load_malformation(),
        [1],
        (0.0986, 6.1034, 0.0428, 0.9168),
        [0.1213, 0.3439, 0.3539, 0.1561, 0.0248],
        [17067.45, 46.55, 14462.55, 39.45, 788.00, 5.00, 126.00, 1.00, 37.00, 1.00],
    ),
    "dose within classes": (
        OrderRestrictedModel(across="cigarettes", strata=["class", "cigarettes"]),
        TOXAEMIA,
        [1, 4, 6, 8, 10],
        (1.0382, 116.6628, 0.0, 0.9423),
        [0.0024, 0.0201, 0.0751, 0.1658, 0.2392, 0.2356, 0.1604, 0.0745, 0.0226, 0.0041, 0.0003],
        [111.04, 305.96, 27.96, 77.04, 4.00, 13.00, 316.00, 819.00, 106.38, 299.62, 13.62, 38.38],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_published_table(name):
    model, table, active, figures, weights, fitted = CASES[name]
    results = model.fit(table).results_
    error = 2e-4 if len(weights) <= 7 else 3e-3
    assert (np.flatnonzero(results.active) + 1).tolist() == active
    assert_allclose([results.deviance, results.order_test.statistic], figures[:2], atol=1e-4)
    assert_allclose([results.order_test.pvalue, results.deviance_pvalue], figures[2:], atol=error)
    assert_allclose(results.chi_bar_weights, weights, atol=error)
    assert_allclose(results.fittedvalues[: len(fitted)], fitted, atol=0.006)
