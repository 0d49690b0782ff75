"""Long work says how far it is, and short work says nothing."""

import time
import warnings

import pytest

from skcat import (
    MarginalHomogeneity,
    MarginalRegression,
    SupplementedMarginsModel,
    _progress,
    datasets,
    stats,
)
from skcat._parallel import run_tasks
from skcat._warn import warn
from skcat.model_selection import StepwiseLoglinear

WORK = {
    "Still fitting": lambda: MarginalHomogeneity().fit(datasets.load_vision()),
    "Still writing": lambda: MarginalHomogeneity().fit(datasets.load_vision()).summary(),
    "scoring": lambda: MarginalRegression("resp ~ age", subject="id").fit(datasets.load_ohio()),
    "standard errors": lambda: MarginalHomogeneity().fit(datasets.load_vision()).results_.bse,
    "Still estimating": lambda: stats.estimate(datasets.load_vision(), "kappa"),
    "Still filling": lambda: SupplementedMarginsModel().fit_transform([[0, 1], [1, 0], [1, None]]),
    "Still predicting": lambda: (
        MarginalRegression("resp ~ age", subject="id")
        .fit(datasets.load_ohio())
        .results_.predicted({"age": [0]})
    ),
    "Still resampling": lambda: (
        MarginalHomogeneity().fit(datasets.load_vision()).results_.bootstrap(2, random_state=0)
    ),
    "Stepwise search": lambda: StepwiseLoglinear().fit(datasets.load_verdicts()),
}


@pytest.mark.parametrize("words", WORK)
def test_only_a_long_silence_is_broken(words, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "LONGEST_SILENCE", float("inf"))
    WORK[words]()
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(_progress, "LONGEST_SILENCE", -1.0)
    WORK[words]()
    printed = capsys.readouterr()
    assert words in printed.err and not printed.out
    _progress.report_progress("outside any work")
    assert not capsys.readouterr().err


def test_a_long_step_with_no_loop_is_reported_too(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "LONGEST_SILENCE", 0.02)
    monkeypatch.setattr(_progress, "_POLLING_INTERVAL", 0.01)

    @_progress.with_progress("waiting")
    def wait_for_a_report():
        deadline = time.monotonic() + 10
        while time.monotonic() < deadline:
            time.sleep(0.05)
            if printed := capsys.readouterr().err:
                return printed

    assert wait_for_a_report().startswith("Still waiting, after")


def test_a_warning_from_timed_work_points_at_the_caller():
    with warnings.catch_warnings(record=True, action="always") as log:
        _progress.with_progress()(warn)("!", UserWarning)
    assert log[0].filename == __file__


def test_a_report_does_not_run_into_a_progress_bar(capsys):
    run_tasks(_progress.report_progress, [("first", 1), ("second", 1)], None, 1, "Work")
    lines = capsys.readouterr().err.split("\n")
    assert lines[::2] == ["first", "second", ""]
    assert lines[1].endswith("1/2") and lines[3].endswith("2/2")
