"""Named measures that have options."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np

from skcat._checks import check_choice
from skcat._typing import Array, Axes
from skcat.measures._functions import Ratio, ShannonEntropy
from skcat.measures._matrices import as_matrix, describe, frame_labels, order_by_label
from skcat.measures._measure import Components, MarginInfo, Measure
from skcat.measures._named import baseline_logits, log_odds_ratios
from skcat.measures._quadratic import Disagreement

_DISTANCE_POWERS = {"linear": 1, "quadratic": 2}
OddsKind = Literal["local", "global", "continuation", "baseline"]


class Kappa(Measure):
    """Cohen's kappa: the agreement of two variables beyond chance.

    Parameters
    ----------
    weights : {"linear", "quadratic"} or array-like of shape (J, J), optional
        How much each cell counts as disagreement: the distance between the two categories'
        scores, its square, or a non-negative matrix with a zero diagonal, in the order of the
        categories. A data frame indexed by them is matched by label. By default all disagreements
        count alike.

    Examples
    --------
    >>> from skcat.measures import Kappa
    >>> Kappa(weights="quadratic")
    Kappa(weights='quadratic')
    """

    arity = 2
    fewest_categories = 2
    compares = True
    range = (-1, 1)
    weights: str | Array | None
    labels: tuple

    def __init__(self, weights: Any = None) -> None:
        labels = frame_labels(weights, "index")
        if isinstance(weights, str):
            if weights not in _DISTANCE_POWERS:
                raise ValueError(
                    f"Kappa's weights are None, 'linear', 'quadratic' or a matrix, not {weights!r}."
                )
        elif weights is not None:
            if labels and set(labels) == set(frame_labels(weights, "columns")):
                weights = weights[list(labels)]
            weights = _disagreement_matrix(weights)
        self._set(weights=weights, labels=labels)
        if isinstance(weights, np.ndarray):
            # Arbitrary weights can take kappa below -1.
            self._set(ordinal=True, range=(-math.inf, 1))

    @property
    def name(self) -> str:
        return "kappa" if self.weights is None else f"kappa(weights={describe(self.weights)})"

    def __repr__(self) -> str:
        return "Kappa()" if self.weights is None else f"Kappa(weights={describe(self.weights)})"

    def _build(self, margin: MarginInfo) -> Components:
        margin.check_size(1)
        weights = self._disagreement(margin)
        return Components(Ratio(Disagreement(weights, 1.0), Disagreement(weights, 0.0)))

    def _disagreement(self, margin: MarginInfo) -> Array:
        if self.weights is None:
            return 1 - np.eye(margin.shape[0])
        if isinstance(self.weights, str):
            first, second = (np.asarray(margin.scores(axis), dtype=float) for axis in (0, 1))
            if not np.array_equal(first, second):
                raise ValueError(
                    f"{self.name} needs the same scores for both variables of {margin}, but they "
                    f"are {first.tolist()} and {second.tolist()}."
                )
            return np.abs(first[:, None] - second) ** _DISTANCE_POWERS[self.weights]
        if self.weights.shape != margin.shape:
            raise ValueError(
                f"Kappa's weights have shape {self.weights.shape}, but the margin {margin} has "
                f"shape {margin.shape}."
            )
        order = order_by_label(self.labels, margin.labels[0])
        return self.weights[np.ix_(order, order)]


def _disagreement_matrix(weights: Any) -> Array:
    matrix = as_matrix(weights, "Kappa's weights")
    if len(matrix) != matrix.shape[1]:
        raise ValueError(f"Kappa's weights must be square, not of shape {np.shape(weights)}.")
    if matrix.diagonal().any() or (matrix < 0).any() or not matrix.any():
        raise ValueError(
            "Kappa's weights measure disagreement: zero on the diagonal, nowhere negative, and "
            "somewhere positive. For agreement weights w, pass 1 - w."
        )
    return matrix


class Logits(Measure):
    """Baseline-category logits, log(p_j / p_reference).

    Parameters
    ----------
    reference : label, optional
        The category that the others are compared with. By default the first.

    Examples
    --------
    >>> from skcat.measures import Logits
    >>> Logits(reference="never")
    Logits(reference='never')
    """

    arity = 1
    fewest_categories = 2
    is_logit = True
    links = ("identity",)
    reference: Any

    def __init__(self, reference: Any = None) -> None:
        self._set(reference=reference)

    @property
    def name(self) -> str:
        return "logits" if self.reference is None else f"logits(reference={self.reference!r})"

    def __repr__(self) -> str:
        return f"Logits(reference={self.reference!r})"

    def _describe_level(self, labels: Sequence) -> str:
        if self.reference is None:
            return f"log(p_j / p_first), with {labels[0]} as the first category"
        return f"log(p_j / p_reference), with {self.reference} as the reference"

    def _build(self, margin: MarginInfo) -> Components:
        labels = list(margin.labels[0])
        if self.reference is None:
            return baseline_logits(margin, 0)
        if self.reference not in labels:
            raise ValueError(
                f"The reference {self.reference!r} is not a category of {margin}: {labels}."
            )
        return baseline_logits(margin, labels.index(self.reference))


class LogOddsRatios(Measure):
    """Log odds ratios of two variables, with a kind of odds for each.

    Each kind sets later categories against earlier ones, so a positive association has positive
    values. A component is labelled by its two values of j.

    Parameters
    ----------
    rows, columns : {"local", "global", "continuation", "baseline"}, default="local"
        The odds of the margin's first variable, and of its second: p(j + 1)/p(j),
        P(Y > j)/P(Y ≤ j), P(Y > j)/p(j), or p(j)/p(first).

    Examples
    --------
    A nominal variable by an ordered one:

    >>> from skcat.measures import LogOddsRatios
    >>> LogOddsRatios("baseline", "global")
    LogOddsRatios(rows='baseline', columns='global')
    """

    arity = 2
    fewest_categories = 2
    links = ("identity",)
    rows: str
    columns: str

    def __init__(self, rows: OddsKind = "local", columns: OddsKind = "local") -> None:
        check_choice("rows", rows, get_args(OddsKind))
        check_choice("columns", columns, get_args(OddsKind))
        self._set(rows=rows, columns=columns)

    @property
    def name(self) -> str:
        return f"log_odds_ratios({self.rows}, {self.columns})"

    def __repr__(self) -> str:
        return f"LogOddsRatios(rows={self.rows!r}, columns={self.columns!r})"

    def _ordered(self, axes: Axes) -> Axes:
        kinds = self.rows, self.columns
        return tuple(axis for axis, kind in zip(axes, kinds, strict=False) if kind != "baseline")

    def _build(self, margin: MarginInfo) -> Components:
        return log_odds_ratios(margin, self.rows, self.columns)


class Entropy(Measure):
    """Shannon's entropy of a margin, −Σ p log p.

    Parameters
    ----------
    base : float, default e
        The base of the logarithm, greater than 1: 2 gives bits.

    Examples
    --------
    >>> from skcat.measures import Entropy
    >>> Entropy(base=2)
    Entropy(base=2)
    """

    links = ("identity", "log")
    range = (0, math.inf)
    base: float

    def __init__(self, base: float = math.e) -> None:
        if not (isinstance(base, Real) and 1 < base < math.inf):
            raise ValueError(f"Entropy's base must be a number greater than 1, not {base!r}.")
        self._set(base=base)

    @property
    def name(self) -> str:
        return "entropy" if self.base == math.e else f"entropy(base={self.base:g})"

    def __repr__(self) -> str:
        return f"Entropy(base={self.base:g})"

    def _build(self, margin: MarginInfo) -> Components:
        return Components(ShannonEntropy(math.log(self.base)))
