"""Events among trials give the results of a row for each answer."""

import numpy as np
import pandas as pd
import pytest

from skcat import MarginalRegression
from tests.data import read_frame

pytestmark = pytest.mark.filterwarnings("ignore:There are too few subjects")

CBPP = read_frame("cbpp").assign(copies=lambda rows: 1 + rows["herd"] % 2)
FORMULA = "incidence ~ C(period)"


def expanded(rows):
    answers = rows.loc[rows.index.repeat(rows["size"])]
    is_event = answers.groupby(level=0).cumcount() < answers["incidence"]
    return answers.assign(incidence=is_event.astype(int)).reset_index(drop=True)


def test_herds_agree_with_geepack():
    model = MarginalRegression(FORMULA, subject="herd", trials="size", association="independence")
    results = model.fit(CBPP).results_
    assert results.params.tolist() == pytest.approx([-1.26902, -1.17076, -1.30141, -1.78228], 1e-5)
    assert results.bse.tolist() == pytest.approx([0.27503, 0.43957, 0.49565, 0.38796], abs=1e-5)
    results = model.set_params(association="exchangeable").fit(CBPP).results_
    assert results.params.tolist() == pytest.approx([-1.2835, -0.9740, -1.0889, -1.4891], abs=1e-4)
    assert results.bse.tolist() == pytest.approx([0.2736, 0.3913, 0.4393, 0.2952], abs=1e-4)
    assert results.association["estimate"].item() == pytest.approx(0.0299, abs=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"subject": "herd", "cov_type": "bias_reduced", "use_t": True},
        {"subject": "herd", "association": "independence", "cov_type": "bias_reduced"},
        {"subject": "herd", "method": "ml", "link": "probit"},
        {"subject": "herd", "method": "ml", "cov_type": "bias_reduced"},
        {"subject": ["herd", "period"], "link": "log"},
        {"cov_type": "bias_reduced"},
        {"penalty": "firth", "formula": "incidence ~ scale(period)"},
    ],
)
@pytest.mark.filterwarnings("ignore:'herd' repeats")
def test_every_result_is_that_of_the_expanded_rows(options):
    options = {"formula": FORMULA} | options
    answers = expanded(CBPP)
    idle = CBPP.head(2).assign(size=[0, 5], incidence=[0, np.nan])
    rows = pd.concat([idle, CBPP], ignore_index=True)
    counted = MarginalRegression(trials="size", **options).fit(rows, sample_weight="copies")
    listed = MarginalRegression(**options).fit(answers, sample_weight="copies")
    assert counted.score(rows) == pytest.approx(listed.score(answers))
    counted, listed = counted.results_, listed.results_
    assert (counted.nobs, counted.n_subjects) == (listed.nobs, listed.n_subjects)
    pd.testing.assert_frame_equal(counted.summary_frame(), listed.summary_frame(), atol=1e-4)
    pd.testing.assert_frame_equal(counted.association, listed.association, atol=1e-4)
    at = {"period": 2}
    pd.testing.assert_frame_equal(counted.predicted(at), listed.predicted(at), atol=1e-5)
    criterion = "aic" if options.get("method") == "ml" else "qic"
    assert getattr(counted, criterion) == pytest.approx(getattr(listed, criterion))


def test_billions_of_trials_are_not_listed():
    rows = CBPP.assign(incidence=CBPP["incidence"] * 10**8, size=CBPP["size"] * 10**8)
    model = MarginalRegression(FORMULA, subject="herd", trials="size", association="independence")
    large, small = (model.fit(each).results_.summary_frame() for each in (rows, CBPP))
    pd.testing.assert_frame_equal(large, small, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "options", "cause"),
    [
        ({"size": 2}, {}, "'incidence' is above its trials 'size'.*row 1 has 3 of 2"),
        ({"incidence": 0.25}, {}, "'incidence' has 0.25.*multiply it by 'size'"),
        ({"size": -1}, {}, "'size' has -1"),
        ({"size": "many"}, {}, "'size' has 'many'"),
        ({"size": np.nan}, {}, "'size' is missing in row 0"),
        ({}, {"association": "ar1", "time": "period"}, "one answer at a time"),
        ({}, {"penalty": "firth"}, "independent rows"),
    ],
)
def test_bad_counts_are_refused_with_their_column(changes, options, cause):
    model = MarginalRegression(FORMULA, subject="herd", trials="size", **options)
    with pytest.raises(ValueError, match=cause):
        model.fit(CBPP.assign(**changes))
