"""What `plot_margins` draws: estimates with intervals, indexed by time, group and category."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._table import TableData
from skcat._table.labels import numeric_values
from skcat._typing import Array
from skcat.measures._margins import MeasureSpec, margin_name

# A scale with more values than this is drawn as continuous, with round ticks and no markers.
FEW_PLACES = 12


class Dimension(NamedTuple):
    """One thing that varies between the estimates, such as the time, a group or a category."""

    title: str
    labels: list
    codes: Array  # each estimate's place among the labels
    ordered: bool  # only then may a line join the estimates along it
    values: list[float] | None  # each label's place on an axis, if they are not evenly spaced
    aliases: tuple[str, ...]  # other names by which the user may ask for it

    @classmethod
    def of(
        cls,
        title: Any,
        entries: Iterable,
        order: Sequence | None = None,
        *,
        is_scale: bool = False,
        aliases: tuple[str, ...] = (),
    ) -> "Dimension":
        """`entries` has each estimate's label, and `order` lists the labels if they have one.

        With `is_scale`, labels that are numbers are drawn at their values.
        """
        entries = list(entries)
        found = dict.fromkeys(entries)
        labels = list(found) if order is None else [label for label in order if label in found]
        places = {label: place for place, label in enumerate(labels)}
        codes = np.array([places[entry] for entry in entries])
        values = numeric_values(labels) if is_scale and order is not None else None
        return cls(str(title), labels, codes, order is not None, values, aliases)


class PlotData(NamedTuple):
    """`frame` has the columns ``estimate``, ``lower``, ``upper`` and perhaps ``observed``."""

    quantity: str
    frame: pd.DataFrame
    dimensions: list[Dimension]
    # The dimensions that may share the axis if the user names none. That with most labels wins.
    axis_choices: list[list[int]]
    bands: bool = False  # along something ordered, shade the intervals


def measure_plot_data(
    data: TableData, spec: MeasureSpec, frame: pd.DataFrame, quantile: Array | float
) -> PlotData:
    """What is drawn of a frame from `Results.measure`, with Wald intervals."""
    *strata, margins, levels = map(frame.index.get_level_values, range(frame.index.nlevels))
    dimensions = _strata(data, strata)
    dimensions += [_margin(data, spec, margins), _level(data, spec, levels)]
    *groups, margin, level = range(len(dimensions))
    quantity = spec.measure.name.replace("_", " ").strip()
    # A continuous covariate has the axis to itself, and the other strata make series.
    scales = [k for k in groups if dimensions[k].values and len(dimensions[k].labels) > FEW_PLACES]
    choices = [[margin], [level], scales if len(scales) == 1 else groups]
    if data.occasions and _are_times(data, spec):
        quantity += f" of {data.occasions.response}"
        choices = [[margin]] if len(spec.margins) > 1 else choices
    half_width = quantile * frame["se"]
    columns = {"observed": frame["observed"], "estimate": frame["fitted"]}
    columns |= {"lower": frame["fitted"] - half_width, "upper": frame["fitted"] + half_width}
    if frame["observed"].isna().all():  # As for a latent margin, or a large table with gaps.
        del columns["observed"]
    return PlotData(quantity, pd.DataFrame(columns), dimensions, choices)


def _strata(data: TableData, strata: list[pd.Index]) -> list[Dimension]:
    """A dimension for each stratum variable, and for each covariate in a covariate pattern."""
    covariates = data.pattern_variables
    if covariates is None or len(covariates.names) < 2:
        return [_stratum(data, entries) for entries in strata]
    # The pattern is the last of the strata, and includes the others.
    columns = zip(covariates.names, zip(*strata[-1], strict=True), strict=True)
    return [_stratum(covariates, pd.Index(values, name=name)) for name, values in columns]


def _stratum(data: TableData, entries: pd.Index) -> Dimension:
    """Two groups count as unordered, whatever their labels."""
    axis = data.axis(entries.name)
    groups = Dimension.of(entries.name, entries, data.labels[axis], is_scale=True)
    return groups._replace(ordered=data.ordered[axis] and data.shape[axis] > 2)


def _are_times(data: TableData, spec: MeasureSpec) -> bool:
    """Whether each margin is the response of long data at one time."""
    singles = all(len(axes) == 1 for axes in spec.margins)
    return singles and data.times_of(spec.margins) is not None


def _margin(data: TableData, spec: MeasureSpec, entries: pd.Index) -> Dimension:
    """Margins have an order only if they are times: those of long data, or numbers as names."""
    names = [margin_name(data, axes) for axes in spec.margins]
    times = data.times_of(spec.margins)
    if data.occasions and times and len(set(times)) == len(times):
        title = data.occasions.name
        time_of = dict(zip(names, times, strict=True))
        order = data.occasions.times if data.occasions.ordered else None
        found = map(time_of.get, entries)
        return Dimension.of(title, found, order, is_scale=True, aliases=("margin",))
    numbers = numeric_values(names)
    order = None if numbers is None else tuple(names[place] for place in np.argsort(numbers))
    return Dimension.of("margin", entries, order, is_scale=True)


def _level(data: TableData, spec: MeasureSpec, entries: pd.Index) -> Dimension:
    """Levels have an order if they lie on one scale and the measure treats it as ordinal."""
    first = spec.margins[0][0]
    is_one_scale = all(
        len(axes) == 1 and data.ordered[axes[0]] and data.labels[axes[0]] == data.labels[first]
        for axes in spec.margins
    )
    are_categories = set(entries) <= set(data.labels[first])
    order = data.labels[first] if spec.measure.ordinal and is_one_scale and are_categories else None
    title: Any = margin_name(data, spec.margins[0]) if len(spec.margins) == 1 else "level"
    if data.occasions and _are_times(data, spec):
        title = data.occasions.response
    return Dimension.of(title, entries, order, aliases=("level",))
