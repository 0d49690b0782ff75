"""From a measure's logits back to the probabilities of the categories, with derivatives.

Logits have the shape (components, rows) and probabilities (categories, rows).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skcat._typing import Array

# Probabilities stay above this, so that their roots can be divided by.
TINY = 1e-200


class RowLikelihood(NamedTuple):
    """Each answer's probability, and its log's gradient and minus its Hessian by the logits."""

    probability: Array
    gradient: Array
    information: Array


class Inverse(ABC):
    """The inverse of one kind of logit."""

    @abstractmethod
    def probabilities(self, logits: Array) -> Array:
        """They sum to one. Only cumulative logits that cross make any negative."""

    @abstractmethod
    def jacobian(self, logits: Array, probabilities: Array) -> Array:
        """The probabilities' derivatives, of shape (components, categories, rows)."""

    @abstractmethod
    def likelihood(self, logits: Array, chosen: Array) -> RowLikelihood:
        """`chosen` is 1 at each row's category and 0 elsewhere."""


class Softmax(Inverse):
    """Logits that are `contrasts` of the log probabilities: baseline and adjacent ones."""

    def __init__(self, contrasts: Array) -> None:
        self._loadings = np.linalg.pinv(contrasts).T

    def probabilities(self, logits: Array) -> Array:
        logs = np.einsum("kj,kn->jn", self._loadings, logits)
        odds = np.exp(logs - logs.max(axis=0))
        return np.maximum(odds / odds.sum(axis=0), TINY)

    def jacobian(self, logits: Array, probabilities: Array) -> Array:
        means = self._loadings @ probabilities
        return probabilities * (self._loadings[:, :, None] - means[:, None])

    def likelihood(self, logits: Array, chosen: Array) -> RowLikelihood:
        probabilities = self.probabilities(logits)
        return RowLikelihood(
            (chosen * probabilities).sum(axis=0),
            self._loadings @ (chosen - probabilities),
            self._loadings @ self.jacobian(logits, probabilities),
        )


class Cumulative(Inverse):
    """log P(Y ≤ j) / P(Y > j)."""

    def probabilities(self, logits: Array) -> Array:
        below, above = expit(logits), expit(-logits)
        # Of the two ways to take the difference, the one in the nearer tail keeps its digits.
        middle = np.where(logits[1:] < 0, below[1:] - below[:-1], above[:-1] - above[1:])
        probabilities = np.concatenate([below[:1], middle, above[-1:]])
        return np.where(np.abs(probabilities) < TINY, TINY, probabilities)

    def jacobian(self, logits: Array, probabilities: Array) -> Array:
        signs = -np.diff(np.eye(len(probabilities)), axis=0)
        return signs[:, :, None] * (expit(logits) * expit(-logits))[:, None]

    def likelihood(self, logits: Array, chosen: Array) -> RowLikelihood:
        below, above = expit(logits), expit(-logits)
        probability = (chosen * self.probabilities(logits)).sum(axis=0)
        gradient = below * above * (chosen[:-1] - chosen[1:]) / np.maximum(probability, TINY**0.5)
        information = gradient[:, None] * gradient - _diagonal(gradient * (above - below))
        return RowLikelihood(probability, gradient, information)


class Continuation(Inverse):
    """log P(Y = j) / P(Y > j)."""

    def probabilities(self, logits: Array) -> Array:
        ones = np.ones_like(logits[:1])
        reached = np.cumprod(np.concatenate([ones, expit(-logits)]), axis=0)
        return np.maximum(reached * np.concatenate([expit(logits), ones]), TINY)

    def jacobian(self, logits: Array, probabilities: Array) -> Array:
        same = np.eye(len(logits), len(probabilities))[:, :, None]
        reached = same.cumsum(axis=1)
        return probabilities * (same - reached * expit(logits)[:, None])

    def likelihood(self, logits: Array, chosen: Array) -> RowLikelihood:
        stops, reached = expit(logits), chosen[::-1].cumsum(axis=0)[:0:-1]
        return RowLikelihood(
            (chosen * self.probabilities(logits)).sum(axis=0),
            chosen[:-1] - reached * stops,
            _diagonal(reached * stops * expit(-logits)),
        )


def _diagonal(entries: Array) -> Array:
    return np.eye(len(entries))[:, :, None] * entries
