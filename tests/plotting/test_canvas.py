import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from skcat import LoglinearModel, Table
from skcat.plotting import plot_comparison, plot_margins, plot_mosaic, plot_residuals

# As mathematics, the first label and the second name would not even parse.
LABELS = [r"$\x$", "_a", *(f"Lower supervisory and technical grade {k}" for k in range(8))]
NAMES = ["_first", r"$\second$"]
COUNTS = np.outer(2 ** np.arange(10), 2 ** np.arange(10)) + np.eye(10)
RESULTS = LoglinearModel().fit(Table(COUNTS, NAMES, dict.fromkeys(NAMES, LABELS))).results_
PLOTS = [
    (plot_mosaic, RESULTS),
    (plot_residuals, RESULTS),
    (plot_margins, RESULTS),
    (plot_comparison, pd.DataFrame({"delta_bic": np.arange(10.0)}, index=LABELS)),
]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("plot", "subject"), PLOTS)
def test_labels_are_plain_whole_and_apart(plot, subject):
    ax = plot(subject)
    ax.figure.draw_without_rendering()
    shown = {" ".join(text.get_text().split()) for text in ax.figure.findobj(Text)}
    assert shown >= {*LABELS, *(NAMES if subject is RESULTS else [])}
    for labels in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in labels]
        assert not any(first.overlaps(second) for first, second in pairwise(boxes))
    drawn = ax.get_tightbbox()
    assert ax.figure.bbox.contains(*drawn.min) and ax.figure.bbox.contains(*drawn.max)


@pytest.mark.parametrize(("plot", "subject"), PLOTS)
def test_given_axes_are_used(plot, subject):
    figure, (left, right) = pyplot.subplots(1, 2)
    assert plot(subject, ax=left) is left
    assert left.has_data() and not right.has_data()
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize(("plot", "subject"), PLOTS)
def test_without_matplotlib_the_error_names_the_extra(plot, subject, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=r'install "\.\[plot\]"'):
        for name in [name for name in sys.modules if name.split(".")[0] == "matplotlib"]:
            patch.setitem(sys.modules, name, None)
        plot(subject)


@pytest.mark.parametrize("plot", [plot_mosaic, plot_residuals, plot_margins])
def test_a_model_in_place_of_its_results_is_refused(plot):
    with pytest.raises(TypeError, match="results_"):
        plot(LoglinearModel())


def test_a_heat_map_keeps_every_long_label_whole_and_apart():
    names = ["treatment_group_as_randomised", "region", "change"]
    labels = [LABELS[2:5], [f"{k}_Considerable_deterioration_of_health" for k in range(6)]]
    labels.append([f"Much worse than at visit number {k}" for k in range(3)])
    table = Table(np.arange(10, 64).reshape(3, 6, 3), names, dict(zip(names, labels, strict=True)))
    ax = plot_residuals(LoglinearModel().fit(table).results_)
    ax.figure.draw_without_rendering()
    shown = [" ".join(label.get_text().split()) for label in ax.get_yticklabels()]
    assert shown == [f"{arm} / {region}" for arm in labels[0] for region in labels[1]]
    for ticks in (ax.get_xticklabels(), ax.get_yticklabels()):
        boxes = [label.get_window_extent() for label in ticks]
        assert not any(first.overlaps(second) for first, second in pairwise(boxes))


def test_a_long_legend_names_its_variables_once_and_stays_in_the_figure():
    names = ["treatment_group_as_randomised", "before", "after"]
    labels = dict.fromkeys(names, LABELS[2:6])
    table = Table(np.arange(10, 74).reshape(4, 4, 4), names, labels)
    results = LoglinearModel(strata=names[0]).fit(table).results_
    ax = plot_margins(results, x="margin", panels=None)
    ax.figure.draw_without_rendering()
    assert ax.get_legend().get_title().get_text().split() == [names[0], "/", "level"]
    legend = ax.get_legend().get_window_extent()
    assert ax.figure.bbox.contains(*legend.min) and ax.figure.bbox.contains(*legend.max)
