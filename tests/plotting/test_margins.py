"""What `plot_margins` puts along the axis, what it joins, and what its legend says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import MarginalHomogeneity, MarginalModel, Table
from skcat._results.plot_data import Dimension, PlotData
from skcat.datasets import load_koch
from skcat.plotting import plot_margins
from skcat.plotting._margins import draw_estimates
from tests.plotting.test_points import hollow, texts

KOCH = load_koch()


def fit(long, **options):
    table = Table.from_long(long, subject="id", time="day", response="y", by="trt")
    model = MarginalModel(measure="mean", formula="trt + margin", strata="trt", **options)
    return model.fit(table).results_


def joined(ax):
    return any(line.get_linestyle() != "None" for line in ax.lines)


@pytest.mark.parametrize("margins", [None, [14, 3, 10, 7]])
def test_days_are_in_order_to_scale_and_joined(margins):
    ax = plot_margins(fit(KOCH, margins=margins), x="day", by="trt")
    assert_allclose(hollow(ax), KOCH.pivot_table("y", "trt", "day"))
    assert_allclose(np.mean([line.get_xdata() for line in ax.lines], axis=0), [3, 7, 10, 14])
    assert texts(ax.get_xticklabels()) == ["3", "7", "10", "14"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "mean of y")
    assert ax.get_legend().get_title().get_text() == "trt"
    assert joined(ax)


def test_by_takes_the_colours_and_the_legend_names_each_variable():
    ax = plot_margins(fit(KOCH), "probabilities", by="y")
    assert texts(ax.get_legend().get_texts())[:2] == ["y = 1, trt = 0", "y = 1, trt = 1"]
    shares = pd.crosstab([KOCH["y"], KOCH["trt"]], KOCH["day"]) / 36
    assert_allclose(hollow(ax), shares)
    lines = [bars.lines[0] for bars in ax.containers]
    assert pd.factorize(np.array([line.get_color() for line in lines]))[0].tolist() == [
        *np.arange(6) // 2
    ]
    assert [line.get_marker() for line in lines] == [*"os"] * 3


def test_what_has_no_order_is_not_joined(panel):
    named = KOCH.assign(
        day=KOCH["day"].map({3: "Ann", 7: "Bo", 10: "Cy", 14: "Di"}),
        trt=KOCH["trt"].map({0: "placebo", 1: "drug"}),
    )
    results = fit(named)
    assert not joined(plot_margins(results))
    assert not joined(plot_margins(panel[1]))
    ax = plot_margins(results, x="trt")
    assert not joined(ax)
    assert_allclose(hollow(ax), named.pivot_table("y", "day", "trt"))
    assert plot_margins(results, by="day").get_xlabel() == "trt"


def test_the_categories_of_one_variable_go_under_its_name():
    model = MarginalModel(["y"], strata="day", formula="0 + level", measure="logits")
    ax = plot_margins(model.fit(KOCH[["day", "y"]]).results_)
    assert (ax.get_xlabel(), ax.get_legend().get_title().get_text()) == ("day", "y")


def test_names_that_are_no_dimension_are_refused():
    results = MarginalHomogeneity(["day", "y"], measure="mean").fit(KOCH[["trt", "day", "y"]])
    with pytest.raises(ValueError, match=r"'level', 'margin', not 'trt'.* in strata"):
        plot_margins(results.results_, by="trt")
    with pytest.raises(ValueError, match="both x and by"):
        plot_margins(fit(KOCH), x="day", by="margin")
    with pytest.raises(TypeError, match="results_"):
        plot_margins(results)


def arms_by_waves():
    """Three categories in four groups, with long labels."""
    long = pd.concat(KOCH.assign(id=KOCH["id"] + 100 * copy) for copy in range(2))
    long["trt"] = "Treatment group number " + (long["id"] % 4).astype(str)
    return long, fit(long)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_crowded_plot_gets_panels_that_fill_the_figure():
    long, results = arms_by_waves()
    figure = plot_margins(results, "probabilities").figure
    figure.draw_without_rendering()
    for ax, (arm, own) in zip(figure.axes, long.groupby("trt"), strict=True):
        assert " ".join(ax.get_title().split()) == f"trt = {arm}"
        assert_allclose(hollow(ax), pd.crosstab(own["y"], own["day"], normalize="columns"))
        assert ax.get_ylim() == figure.axes[0].get_ylim()
    assert sum(np.prod(ax.get_position().size) for ax in figure.axes) > 0.4
    legend = figure.legends[0].get_window_extent()
    assert figure.bbox.contains(*legend.min) and figure.bbox.contains(*legend.max)


def test_panels_can_be_named_or_declined():
    _, results = arms_by_waves()
    assert len(plot_margins(results, "probabilities", panels="y").figure.axes) == 3
    assert len(plot_margins(results, "probabilities", by="trt").figure.axes) == 3
    ax = plot_margins(results, "probabilities", panels=None)
    assert plot_margins(results, "probabilities", ax=ax).figure.axes == [ax]
    with pytest.raises(ValueError, match="either panels or ax"):
        plot_margins(results, panels="trt", ax=ax)
    with pytest.raises(ValueError, match="both by and panels"):
        plot_margins(results, panels="trt", by="trt")


def test_bands_follow_uneven_limits():
    ages = np.linspace(20, 60, 30)
    frame = pd.DataFrame({"estimate": ages, "lower": ages - 1, "upper": ages + 3})
    age = Dimension.of("age", ages, list(ages), is_scale=True)
    ax = draw_estimates(PlotData("risk", frame, [age], [[0]], bands=True), None, None, 0.05, None)
    outline = ax.collections[0].get_paths()[0].vertices
    assert set((outline[:, 1] - outline[:, 0]).round(6)) == {-1, 3}
    assert_allclose(ax.lines[0].get_xydata().T, [ages, ages])


@pytest.mark.filterwarnings("ignore")
def test_a_stratum_with_many_values_has_the_axis_to_itself():
    X = KOCH[["y", "trt"]].assign(age=KOCH["id"] % 18)
    model = MarginalModel(["y"], measure="mean", formula="trt + age", strata=["trt", "age"])
    ax = plot_margins(model.fit(X).results_)
    assert (ax.get_xlabel(), ax.get_legend().get_title().get_text()) == ("age", "trt")
