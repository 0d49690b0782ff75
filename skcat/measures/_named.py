"""The named measures without options. A new one is one decorated function."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from skcat._typing import Array
from skcat.measures._functions import (
    Affine,
    Chain,
    Function,
    LogContrast,
    PowerProduct,
    Ratio,
    SnappedAffine,
)
from skcat.measures._measure import Components, MarginInfo, Measure, cell_labels
from skcat.measures._moments import Moments
from skcat.measures._quadratic import (
    Diversity,
    PairScores,
    PooledDisagreement,
    QuadraticForm,
    ScoreCovariances,
)

Builder = Callable[[MarginInfo], Components]

NAMED: dict[str, Measure] = {}

# Attributes that several measures share. The first two limit the links that make sense.
_LOG_SCALE = {"links": ("identity",)}
_NO_MAXIMUM = {"links": ("identity", "log")}
_LOGIT = {"arity": 1, "fewest_categories": 2, "is_logit": True, **_LOG_SCALE}
_PAIR = {"arity": 2, "fewest_categories": 2}
_ORDINAL_PAIR = {"ordinal": True, **_PAIR}
_SHARE = {"range": (0, 1)}
_SIGNED = {"range": (-1, 1)}
_NONNEGATIVE = {"range": (0, np.inf)}
_RATIO = {"interval_link": "log", **_NONNEGATIVE, **_NO_MAXIMUM}


class Named(Measure):
    """A measure without options."""

    builder: Builder

    def __init__(self, builder: Builder, **traits: Any) -> None:
        self._set(builder=builder, **traits)

    @property
    def name(self) -> str:
        return self.builder.__name__

    def _build(self, margin: MarginInfo) -> Components:
        return self.builder(margin)


def _measure(**traits: Any) -> Callable[[Builder], Builder]:
    """Register a function under its own name, with the `Measure` attributes that differ."""

    def register(builder: Builder) -> Builder:
        NAMED[builder.__name__] = Named(builder, **traits)
        return builder

    return register


# Any margin


@_measure(is_cellwise=True, noun="distribution", **_SHARE)
def probabilities(margin: MarginInfo) -> Components:
    cells = Affine(_identity(margin))
    positions = np.arange(margin.cells) if len(margin.shape) == 1 else None
    return Components(cells, cell_labels(margin.labels), positions)


@_measure(is_cellwise=True, range=(-np.inf, 0), **_LOG_SCALE)
def log_probabilities(margin: MarginInfo) -> Components:
    cells = probabilities(margin)
    return cells._replace(function=LogContrast(_identity(margin), cells.function))


@_measure(is_cellwise=True, takes_counts=True, always_counts=True, **_NONNEGATIVE, **_NO_MAXIMUM)
def frequencies(margin: MarginInfo) -> Components:
    return probabilities(margin)


@_measure(**_SHARE)
def diversity(margin: MarginInfo) -> Components:
    return Components(Diversity())


@_measure(sums_items=True, has_moments=True, range=(-np.inf, 1))
def cronbach_alpha(margin: MarginInfo) -> Components:
    items = _count_variables(margin, "cronbach_alpha", "items")
    margin.check_size(sum(margin.shape), items)
    values = []
    for item in range(items):
        scores = np.asarray(margin.scores(item), dtype=float)
        # Any origin gives the same alpha, and a distant one would lose digits.
        scores = (scores - scores.min())[:, None]
        values.append(np.hstack([scores * (np.arange(items) == item), scores**2, scores]))
    # The moments: 1, each item's score, the sum of their squares, the sum score, and its square.
    one = 0
    squares = -3
    total = -2
    square = -1
    of_items, of_total = np.zeros((2, items + 4, items + 4))
    of_items[one, squares] = 1.0
    of_total[one, square] = 1.0
    of_total[total, total] = -1.0
    of_items[1:squares, 1:squares] = -np.eye(items)
    shared = QuadraticForm((of_total - of_items) * items / (items - 1))
    return Components(Ratio(shared, QuadraticForm(of_total)), moments=Moments(tuple(values), 1))


@_measure(compares=True, fewest_categories=2, has_moments=True, **_SIGNED)
def fleiss_kappa(margin: MarginInfo) -> Components:
    raters = _count_variables(margin, "fleiss_kappa", "raters")
    n_categories = margin.shape[0]
    margin.check_size(n_categories, raters * n_categories)
    # The moments: 1, the number of raters who choose each category, and the sum of its squares.
    moments = Moments((np.eye(n_categories),) * raters, n_categories)
    one, *votes, squares = np.eye(moments.size)
    disagreeing_pairs = (raters**2 * one - squares) / (raters * (raters - 1))
    shares = SnappedAffine(np.vstack([np.divide(votes, raters), disagreeing_pairs]))
    gain, chance = (Chain(PooledDisagreement(observed), shares) for observed in (1.0, 0.0))
    return Components(Ratio(gain, chance), moments=moments)


# One variable


def baseline_logits(margin: MarginInfo, reference: int) -> Components:
    cells = _identity(margin)
    others = np.delete(np.arange(margin.cells), reference)
    function = LogContrast(cells[others] - cells[reference], Affine(cells))
    return _by_category(function, margin, others)


@_measure(ordinal=True, is_cumulative=True, level_formula="logit P(Y ≤ j)", **_LOGIT)
def cumulative_logits(margin: MarginInfo) -> Components:
    margin.check_size(2 * margin.cells)
    contrasts, sums = _log_odds("global", margin.cells)
    return _by_category(LogContrast(-contrasts, Affine(sums)), margin)


@_measure(ordinal=True, level_formula="log(p_j+1 / p_j)", **_LOGIT)
def adjacent_logits(margin: MarginInfo) -> Components:
    cells = _identity(margin)
    return _by_category(LogContrast(np.diff(cells, axis=0), Affine(cells)), margin)


@_measure(ordinal=True, level_formula="log(p_j / P(Y > j))", **_LOGIT)
def continuation_logits(margin: MarginInfo) -> Components:
    margin.check_size(2 * margin.cells)
    contrasts, sums = _log_odds("continuation", margin.cells)
    return _by_category(LogContrast(-contrasts, Affine(sums)), margin)


@_measure(arity=1)
def mean(margin: MarginInfo) -> Components:
    return Components(Affine(_cell_scores(margin)))


@_measure(arity=1, **_NONNEGATIVE, **_NO_MAXIMUM)
def variance(margin: MarginInfo) -> Components:
    scores = _cell_scores(margin)
    return Components(ScoreCovariances(scores, scores))


@_measure(arity=1, **_NONNEGATIVE, **_NO_MAXIMUM)
def std(margin: MarginInfo) -> Components:
    return Components(_root(variance(margin).function))


# Two variables


def log_odds_ratios(margin: MarginInfo, *kinds: str) -> Components:
    """The differences, along one kind of log odds in the rows, of another in the columns."""
    margin.check_size(margin.cells * 2 ** sum(kind in ("global", "continuation") for kind in kinds))
    (rows, row_sums), (columns, column_sums) = map(_log_odds, kinds, margin.shape)
    function = LogContrast(np.kron(rows, columns), Affine(np.kron(row_sums, column_sums)))
    pairs = zip(kinds, margin.labels, strict=True)
    labels = [own[1:] if kind == "baseline" else own[:-1] for kind, own in pairs]
    return Components(function, cell_labels(labels))


@_measure(**_ORDINAL_PAIR, **_LOG_SCALE)
def local_log_odds_ratios(margin: MarginInfo) -> Components:
    return log_odds_ratios(margin, "local", "local")


@_measure(**_ORDINAL_PAIR, **_LOG_SCALE)
def global_log_odds_ratios(margin: MarginInfo) -> Components:
    return log_odds_ratios(margin, "global", "global")


@_measure(**_ORDINAL_PAIR, **_RATIO)
def odds_ratios(margin: MarginInfo) -> Components:
    logs = local_log_odds_ratios(margin)
    return logs._replace(function=_unlogged(cast(LogContrast, logs.function)))


@_measure(**_ORDINAL_PAIR, **_SHARE)
def concordance(margin: MarginInfo) -> Components:
    rows, columns = _orders(margin)
    pairs = PairScores((2 * (rows > 0), columns > 0), (2 * (rows > 0), columns < 0))
    return Components(pairs, ["concordant", "discordant"])


@_measure(**_ORDINAL_PAIR, **_SIGNED)
def gamma(margin: MarginInfo) -> Components:
    rows, columns = _orders(margin)
    return Components(Ratio(PairScores((rows, columns)), PairScores((rows != 0, columns != 0))))


@_measure(**_ORDINAL_PAIR, **_SIGNED)
def tau_a(margin: MarginInfo) -> Components:
    return Components(PairScores(_orders(margin)))


@_measure(**_ORDINAL_PAIR, **_SIGNED)
def tau_b(margin: MarginInfo) -> Components:
    rows, columns = _orders(margin)
    untied = PairScores((rows != 0, np.ones_like(columns)), (np.ones_like(rows), columns != 0))
    return Components(Ratio(PairScores((rows, columns)), _root(untied)))


@_measure(**_ORDINAL_PAIR, **_SIGNED)
def tau_c(margin: MarginInfo) -> Components:
    rows, columns = _orders(margin)
    fewer = min(margin.shape)
    return Components(PairScores((rows * fewer / (fewer - 1), columns)))


@_measure(**_PAIR, **_NO_MAXIMUM)
def covariance(margin: MarginInfo) -> Components:
    scores = _cell_scores(margin)
    return Components(ScoreCovariances(scores[:1], scores[1:]))


@_measure(**_PAIR, **_SIGNED)
def correlation(margin: MarginInfo) -> Components:
    scores = _cell_scores(margin)
    spread = _root(ScoreCovariances(scores, scores))
    return Components(Ratio(ScoreCovariances(scores[:1], scores[1:]), spread))


# The second variable given the first


@_measure(arity=2, **_SHARE)
def conditional_probabilities(margin: MarginInfo) -> Components:
    cells = Affine(_identity(margin))
    rows, columns = margin.shape
    row_totals = Affine(np.kron(np.eye(rows), np.ones((columns, columns))))
    return Components(Ratio(cells, row_totals), cell_labels(margin.labels))


@_measure(**_PAIR, **_SIGNED)
def difference_of_proportions(margin: MarginInfo) -> Components:
    conditional = conditional_probabilities(margin).function
    rows, columns = map(np.eye, margin.shape)
    less_last = Affine(np.kron(rows[:-1] - rows[-1], columns))
    labels = cell_labels([margin.labels[0][:-1], margin.labels[1]])
    return Components(Chain(less_last, conditional), labels)


@_measure(**_PAIR, **_RATIO)
def ratio_of_proportions(margin: MarginInfo) -> Components:
    cells = _identity(margin)
    rows, columns = map(np.eye, margin.shape)
    less_last = rows[:-1] - rows[-1]
    row_totals = np.kron(rows, np.ones(len(columns)))
    contrasts = np.hstack([np.kron(less_last, columns), -less_last.repeat(len(columns), axis=0)])
    logs = LogContrast(contrasts, Affine(np.vstack([cells, row_totals])))
    return Components(_unlogged(logs), cell_labels([margin.labels[0][:-1], margin.labels[1]]))


@_measure(**_ORDINAL_PAIR, **_SIGNED)
def somers_d(margin: MarginInfo) -> Components:
    rows, columns = _orders(margin)
    untied = PairScores((rows != 0, np.ones_like(columns)))
    return Components(Ratio(PairScores((rows, columns)), untied))


def _count_variables(margin: MarginInfo, name: str, what: str) -> int:
    """Give the number of variables, for a measure that needs several."""
    if len(margin.shape) < 2:
        raise ValueError(
            f"{name} needs a margin of 2 or more variables, but {margin} has 1. "
            f"Give the {what} together, as in margins=[('a', 'b', 'c')]."
        )
    return len(margin.shape)


def _identity(margin: MarginInfo) -> Array:
    margin.check_size(margin.cells)
    return np.eye(margin.cells)


def _cell_scores(margin: MarginInfo) -> Array:
    """Give each variable's score in each cell, a row a variable."""
    margin.check_size(2 * len(margin.shape))
    scores = [np.asarray(margin.scores(axis), dtype=float) for axis in range(len(margin.shape))]
    return np.reshape(np.meshgrid(*scores, indexing="ij"), (len(scores), -1))


def _orders(margin: MarginInfo) -> tuple[Array, Array]:
    """Give sign(i - k) for each pair of rows, and for each pair of columns."""
    margin.check_size(4 * max(margin.shape), max(margin.shape))
    rows, columns = (np.tri(size) - np.tri(size).T for size in margin.shape)
    return rows, columns


def _log_odds(kind: str, size: int) -> tuple[Array, Array]:
    """Give C and A, such that C log(A p) are the log odds of later categories against earlier."""
    cells = np.eye(size)
    if kind in ("local", "baseline"):
        return cells[1:] - (cells[:-1] if kind == "local" else cells[0]), cells
    below = np.tri(size - 1, size)
    earlier = below if kind == "global" else cells[:-1]
    return np.kron([-1, 1], np.eye(size - 1)), np.vstack([earlier, 1 - below])


def _unlogged(logs: LogContrast) -> Function:
    """Give exp(logs), in the form that the log link turns back into them."""
    ratios = Chain(PowerProduct(logs.contrasts), logs.sums)
    ratios.is_scale_free = logs.is_scale_free
    return ratios


def _root(function: Function) -> Function:
    """Give the square root of the product of the components."""
    return Chain(PowerProduct(np.full((1, function.size), 0.5)), function)


def _by_category(
    function: Function, margin: MarginInfo, positions: Array | None = None
) -> Components:
    if positions is None:
        positions = np.arange(function.size)
    labels = list(margin.labels[0])
    return Components(function, [labels[position] for position in positions], positions)
