"""Long work says how far it is, and short work says nothing."""

import pytest

from skcat import MarginalHomogeneity, MarginalRegression, _progress, datasets
from skcat.model_selection import StepwiseLoglinear

WORK = {
    "Still fitting": lambda: MarginalHomogeneity().fit(datasets.load_vision()),
    "Still writing": lambda: MarginalHomogeneity().fit(datasets.load_vision()).summary(),
    "scoring": lambda: MarginalRegression("resp ~ age", subject="id").fit(datasets.load_ohio()),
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
