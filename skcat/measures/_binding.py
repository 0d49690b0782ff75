"""From what the user wrote to a function of one margin that a solver can use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from skcat._typing import Array
from skcat.measures._functions import Affine, Chain, Function, LogContrast, Proportions
from skcat.measures._links import apply_link, find_link, invert_link
from skcat.measures._measure import MarginInfo, Measure
from skcat.measures._moments import Moments
from skcat.measures._named import NAMED
from skcat.measures._options import Entropy, Kappa, Logits
from skcat.measures._user import UserMeasure

__all__ = ["BoundMeasure", "MarginInfo", "Measure", "as_measure", "bind", "invert_link"]

_BY_NAME = NAMED | {measure.name: measure for measure in (Entropy(), Kappa(), Logits())}
MeasureName = Literal[
    "probabilities",
    "log_probabilities",
    "frequencies",
    "entropy",
    "diversity",
    "cronbach_alpha",
    "fleiss_kappa",
    "logits",
    "cumulative_logits",
    "adjacent_logits",
    "continuation_logits",
    "mean",
    "variance",
    "std",
    "local_log_odds_ratios",
    "global_log_odds_ratios",
    "odds_ratios",
    "concordance",
    "gamma",
    "tau_a",
    "tau_b",
    "tau_c",
    "kappa",
    "covariance",
    "correlation",
    "conditional_probabilities",
    "difference_of_proportions",
    "ratio_of_proportions",
    "somers_d",
]
MeasureLike: TypeAlias = MeasureName | Measure | Callable[..., Any]


@dataclass(frozen=True)
class BoundMeasure:
    """A linked measure of one margin."""

    function: Function
    labels: list
    on_counts: bool  # it takes expected counts, not counts over the stratum's fixed total
    level_scores: Array | None  # each component's category position, if they are categories
    scores: dict[int, Array]  # those that the measure asked for, by the variable's place
    range: Array  # the least and the greatest value of each component before the link, as two rows
    moments: Moments | None = None  # what the function takes, if not the margin's cells


def as_measure(spec: Any) -> Measure:
    """Take a name, a measure or a plain function."""
    if isinstance(spec, Measure):
        return spec
    if isinstance(spec, str) and spec in _BY_NAME:
        return _BY_NAME[spec]
    if isinstance(spec, type) and issubclass(spec, Measure):
        raise TypeError(f"The measure must be an instance: write {spec.__name__}(...).")
    if isinstance(spec, str) and spec == "totals":
        raise ValueError(
            'Only stats.estimate takes the measure "totals", for a table from Table.from_survey. '
            'Models describe proportions: use "probabilities".'
        )
    if callable(spec):
        return UserMeasure(spec)
    raise (ValueError if isinstance(spec, str) else TypeError)(
        f"Unknown measure {spec!r:.60}. Give an object from skcat.measures, a function of the "
        f"margin's probabilities, or one of these names: {', '.join(sorted(_BY_NAME))}."
    )


def bind(
    measure: Any,
    margin: MarginInfo,
    link: str = "identity",
    poisson: bool = False,
    by_moments: bool = False,
) -> BoundMeasure:
    """Give link(measure) as a function of the margin's cells, or if asked of any moments it has."""
    measure = as_measure(measure)
    _check_margin(measure, margin)
    asked: dict[int, Array] = {}
    recording = replace(margin, scores=lambda place: asked.setdefault(place, margin.scores(place)))
    function, labels, positions, moments, own_range = measure._build(recording)
    if moments is not None and not by_moments:
        margin.check_size(2 * moments.size)
        function = Chain(function, Affine(moments.of_every_cell()))
        moments = None
        function.is_scale_free = function.outer.is_scale_free
    size = margin.cells if moments is None else moments.size
    of_counts = measure.always_counts or (poisson and measure.takes_counts)
    _check_link(link, measure, function, of_counts)
    limits = _range(own_range or measure.range, function, of_counts)
    function = apply_link(link, function, size, sums_to_one=not of_counts)
    if poisson and not (of_counts or function.is_scale_free):
        margin.check_size(margin.cells)
        function = _of_proportions(function, margin.cells)
    on_counts = of_counts or poisson
    return BoundMeasure(
        function, labels or [measure.name], on_counts, positions, asked, limits, moments
    )


def _range(limits: tuple[float, float], function: Function, of_counts: bool) -> Array:
    if isinstance(function, Affine) and not of_counts:
        # A linear function of probabilities is extreme where one cell has them all.
        return np.array([function.matrix.min(1), function.matrix.max(1)]) + function.constant
    return np.repeat(np.array(limits, dtype=float)[:, None], function.size, axis=1)


def _of_proportions(function: Function, cells: int) -> Function:
    if isinstance(function, LogContrast):
        return LogContrast(function.contrasts, _of_proportions(function.sums, cells))
    return Chain(function, Proportions(cells))


def _check_margin(measure: Measure, margin: MarginInfo) -> None:
    if measure.arity not in (None, len(margin.names)):
        wanted = "one variable" if measure.arity == 1 else f"{measure.arity} variables"
        example = "['a', 'b']" if measure.arity == 1 else "[('a', 'b'), ('c', 'd')]"
        raise ValueError(
            f"{measure.name} is a measure of {wanted}, but the margin {margin} has "
            f"{len(margin.names)}. Give margins such as {example}."
        )
    for name, size in zip(margin.names, margin.shape, strict=True):
        if size < measure.fewest_categories:
            raise ValueError(
                f"{measure.name} needs at least {measure.fewest_categories} categories, but "
                f"{name!r} has {size}."
            )
    if measure.compares and any(list(each) != list(margin.labels[0]) for each in margin.labels):
        raise ValueError(
            f"{measure.name} needs the variables of {margin} to have the same categories in the "
            f"same order, not {' and '.join(str(list(each)) for each in margin.labels)}."
        )


def _check_link(link: str, measure: Measure, function: Function, of_counts: bool) -> None:
    low, high = find_link(link).domain
    refusal = f"The {link} link needs values between {low} and {high}, and does not suit "
    if link not in measure.links:
        raise ValueError(f"{refusal}{measure.name}. Use {' or '.join(measure.links)}.")
    if isinstance(function, Affine) and not of_counts:
        for least, most in zip(function.matrix.min(1), function.matrix.max(1), strict=True):
            if most <= low or least >= high:
                raise ValueError(
                    f"{refusal}{measure.name}, which here lies between {least:g} and {most:g}."
                )
