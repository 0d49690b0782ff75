"""The tests behind the score and profile intervals of `estimate`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from skcat._cells.counts import Counts, cell_keys, count_cells
from skcat._cells.distribution import Distribution
from skcat._cells.moments.margin import held_as
from skcat._cells.strata import Strata
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.restrictions import MeasureEquations
from skcat._inference.constrained import (
    MarginTests,
    ModelTests,
    ObservedMargin,
    saturated,
)
from skcat._numerics.inversion import InvertibleTests
from skcat._numerics.settings import Settings
from skcat._results.engine import LinearEngine
from skcat._results.intervals import (
    Interval,
    effects_if_no_variance,
    measure_estimands,
    smoothed_estimates,
    warn_of_uneven_weights,
)
from skcat._table import TableData, require_complete
from skcat._typing import Array, Axes
from skcat.measures._binding import BoundMeasure
from skcat.measures._margins import MeasureSpec, bind_margins
from skcat.measures._ridits import on_ridits
from skcat.stats._delta_method import DeltaMethod


def observed_tests(
    data: TableData,
    strata: Strata,
    spec: MeasureSpec,
    bounds: Sequence[BoundMeasure],
    scores: Any,
    variances: Array,
    interval: Interval,
) -> InvertibleTests:
    """Tests of each value of a measure, under no model. `variances` are those under the design."""
    measure = spec.measure
    simple = DeltaMethod(data.as_simple_sample(), strata).measure(spec, bounds, scores)
    samples = [list(_samples(data, strata, axes)) for axes in spec.margins]
    shapes = [tuple(data.shape[axis] for axis in axes) for axes in spec.margins]
    smoothed = [
        smoothed_estimates(bound, _tables(own, shape, bound))
        for bound, own, shape in zip(bounds, samples, shapes, strict=True)
    ]
    estimands = measure_estimands(
        measure,
        bounds,
        simple.values,
        simple.variances,
        variances,
        np.concatenate(smoothed, 2),
        effects_if_no_variance(
            data, strata, spec.margins, [bound.function.size for bound in bounds]
        ),
    )
    warn_of_uneven_weights(data, spec.margins, estimands)
    linked = bind_margins(data, spec.margins, measure, measure.interval_link, False, scores)
    tied = on_ridits(
        data, spec.margins, measure, linked, measure.interval_link, scores, len(strata)
    )
    if tied is None and not len(data.zeros):
        targets = [
            (ObservedMargin(own[stratum], shape, bound), row)
            for stratum in range(len(strata))
            for bound, own, shape in zip(linked, samples, shapes, strict=True)
            for row in range(bound.function.size)
        ]
        return MarginTests(estimands, targets, interval == "score", LinearEngine())

    # Ridits tie the margins together, and structural zeros are those of the whole table.
    counts = _whole_table(data, strata, spec, interval)
    hypothesis = replace(saturated(strata, counts, LinearEngine()), zeros=data.zeros)
    equations = MeasureEquations(
        strata=strata,
        margins=[held_as(a, bound.moments) for a, bound in zip(spec.margins, linked, strict=True)],
        functions=[bound.function for bound in linked],
        on_counts=linked[0].on_counts,
        tied=tied,
    )

    def restricted(place: int, value: float) -> Hypothesis:
        return replace(hypothesis, blocks=(equations.block(place, value),))

    fitted = Distribution(data.shape, counts)
    is_score = interval == "score"
    return ModelTests(estimands, restricted, is_score, hypothesis, counts, fitted, Settings())


def _samples(data: TableData, strata: Strata, axes: Axes) -> Iterator[Counts]:
    """In each stratum, the counts of a margin among the rows that have it."""
    codes = data.codes[:, list(axes)]
    rows = Counts(np.column_stack([strata.locate(data.codes), codes]), data.counts).complete
    shape = (len(strata), *(data.shape[axis] for axis in axes))
    merged = rows.merged(shape, range(len(shape)))
    ends = np.searchsorted(merged.codes[:, 0], np.arange(1, len(strata)))
    return map(Counts, np.split(merged.codes[:, 1:], ends), np.split(merged.values, ends))


def _tables(samples: Sequence[Counts], shape: tuple[int, ...], bound: BoundMeasure) -> Array:
    """What the measure takes, with a row for each sample: its cells, or its moments."""
    if bound.moments is not None:
        return np.array([values @ bound.moments.at(codes) for codes, values in samples])
    axes = range(len(shape))
    size = count_cells(shape, axes)
    tables = [np.bincount(cell_keys(codes, shape, axes), counts, size) for codes, counts in samples]
    return np.array(tables, dtype=float)


def _whole_table(data: TableData, strata: Strata, spec: MeasureSpec, interval: Interval) -> Counts:
    used = tuple({*strata.axes, *(axis for axes in spec.margins for axis in axes)})
    require_complete(
        data,
        f'With ridit scores or structural zeros, interval="{interval}"',
        "It fits all the margins together. Drop the rows with gaps, or fit "
        "SupplementedMarginsModel and call its results_.estimate.",
        axes=None if len(data.zeros) else used,
    )
    counts = Counts(data.codes, data.counts)
    return counts if len(data.zeros) else counts.merged(data.shape, used)
