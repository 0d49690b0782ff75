"""A factor that is held sparse gives the results of the dense design."""

import numpy as np
import pandas as pd
import pytest

from skcat import MarginalRegression
from skcat._formula import covariate_design
from tests.regression.studies import study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = study(np.random.default_rng(0), 120, 3, 3, "cumulative_logits", leaving=[0.05, 0.1, 0.4])
ROWS = ROWS.assign(
    ill=ROWS["y"] > 0,
    site=(ROWS["id"] // 2 % 5).astype(str),
    rater=np.random.default_rng(1).choice(list("abcd"), len(ROWS)),
    day=19_000 + ROWS["x"],
    w=1.0 + ROWS["id"] % 3,
    region=lambda rows: rows["site"] < "2",
)
CUMULATIVE = {"measure": "cumulative_logits"}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("ill ~ x + site + rater", {"cov_type": "bias_reduced"}),
        ("ill ~ 0 + site + site:day", {"association": "ar1"}),
        ("ill ~ region + site * rater + trt", {"association": "independence"}),
        ("ill ~ trt + site", {"survey": {"weights": "w"}}),
        ("y ~ x + level:site + rater", CUMULATIVE | {"method": "ml", "cov_type": "bias_reduced"}),
        ("y ~ x + rater", {"association": "independence", "cov_type": "bias_reduced"}),
        ("y ~ x + site + rater", CUMULATIVE | {"penalty": "firth", "subject": None, "time": None}),
    ],
)
def test_sparse_and_dense_designs_agree(formula, options, monkeypatch):
    def figures():
        model = MarginalRegression(formula, **{"subject": "id", "time": "time"} | options).fit(ROWS)
        notes = [message for message, _ in model.results_._diagnostics]
        return model.results_.summary_frame(), model.predict_proba(ROWS[:1]), notes

    frame, probabilities, notes = figures()
    monkeypatch.setattr(covariate_design, "_MANY_CELLS", 3)
    found = figures()
    pd.testing.assert_frame_equal(found[0], frame, rtol=2e-3, atol=1e-5)
    assert found[1] == pytest.approx(probabilities, abs=1e-6)
    assert found[2] == notes


def test_a_design_too_large_to_list_fits():
    rng = np.random.default_rng(0)
    sites = pd.Series(np.arange(130_000) % 400)
    y = rng.random(len(sites)) < 0.3 + sites / 1000
    results = MarginalRegression("C(site)").fit({"site": sites}, y).results_
    logits = np.log(y.groupby(sites).mean() / (~y).groupby(sites).mean())
    assert results.params.iloc[1:].tolist() == pytest.approx(logits[1:] - logits[0], abs=1e-8)
