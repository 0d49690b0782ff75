"""Each option's `Literal` lists just the values that are accepted."""

import inspect
from typing import get_args

import pytest

from skcat import LoglinearModel, SymmetryFamily, _typing
from skcat._families.parts.symmetry_kinds import KINDS
from skcat._inference.goodness import STATISTICS
from skcat._inference.resampling.terms import TERMS
from skcat._results.results import Results
from skcat.measures._binding import _BY_NAME, MeasureName
from skcat.measures._links import LINKS


def annotation(function, name):
    return inspect.signature(function).parameters[name].annotation


@pytest.mark.parametrize(
    ("literal", "accepted"),
    [
        (MeasureName, _BY_NAME),
        (_typing.MeasureLink, LINKS),
        (_typing.FitStatistic, STATISTICS),
        (annotation(SymmetryFamily, "kind"), KINDS),
        (annotation(Results.exact_test, "statistic"), TERMS),
    ],
)
def test_a_literal_lists_what_is_accepted(literal, accepted):
    assert set(get_args(literal)) == set(accepted)


def test_the_class_of_the_results_is_no_parameter():
    assert "results_" not in LoglinearModel().get_params()
    assert not hasattr(LoglinearModel(), "results_")
