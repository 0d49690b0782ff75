"""Inverse links: from a measure's linear predictors η to the categories' probabilities.

The predictors have the shape (components, rows), and the probabilities (categories, rows). The
measures are those of Agresti (2013, chapter 8).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from skcat._typing import Array

# Probabilities stay above this, so that their roots can be divided by.
LEAST_PROBABILITY = 1e-200


class RowLikelihood(NamedTuple):
    """Each answer's probability, with the score and the observed information on its row's η."""

    probability: Array
    gradient: Array
    information: Array


class InverseLink(ABC):
    """The inverse of one measure's link."""

    # Under a canonical link the observed information is the expected one.
    is_canonical = False

    @abstractmethod
    def probabilities(self, eta: Array) -> Array:
        """They sum to one. Only cumulative logits that cross make any negative."""

    @abstractmethod
    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        """The probabilities' derivatives, of shape (components, categories, rows)."""

    @abstractmethod
    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        """`chosen` is 1 at each row's category and 0 elsewhere."""

    def expected_information(self, eta: Array) -> Array:
        """One answer's Fisher information on η, of shape (components, components, rows)."""
        probabilities = self.probabilities(eta)
        jacobian = self.jacobian(eta, probabilities)
        return np.einsum("kjn,mjn->kmn", jacobian / probabilities, jacobian)


class SoftmaxInverse(InverseLink):
    """Logits that are `contrasts` of the log probabilities: baseline and adjacent ones."""

    is_canonical = True

    def __init__(self, contrasts: Array) -> None:
        self._loadings = np.linalg.pinv(contrasts).T

    def probabilities(self, eta: Array) -> Array:
        logs = np.einsum("kj,kn->jn", self._loadings, eta)
        odds = np.exp(logs - logs.max(axis=0))
        return np.maximum(odds / odds.sum(axis=0), LEAST_PROBABILITY)

    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        means = self._loadings @ probabilities
        return probabilities * (self._loadings[:, :, None] - means[:, None])

    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        probabilities = self.probabilities(eta)
        return RowLikelihood(
            (chosen * probabilities).sum(axis=0),
            self._loadings @ (chosen - probabilities),
            self._loadings @ self.jacobian(eta, probabilities),
        )


class CumulativeInverse(InverseLink):
    """log P(Y ≤ j) / P(Y > j)."""

    def probabilities(self, eta: Array) -> Array:
        below = expit(eta)
        above = expit(-eta)
        # Of the two ways to take the difference, the one in the nearer tail keeps its digits.
        middle = np.where(eta[1:] < 0, below[1:] - below[:-1], above[:-1] - above[1:])
        probabilities = np.concatenate([below[:1], middle, above[-1:]])
        return np.where(np.abs(probabilities) < LEAST_PROBABILITY, LEAST_PROBABILITY, probabilities)

    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        signs = -np.diff(np.eye(len(probabilities)), axis=0)
        return signs[:, :, None] * (expit(eta) * expit(-eta))[:, None]

    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        below = expit(eta)
        above = expit(-eta)
        probability = (chosen * self.probabilities(eta)).sum(axis=0)
        gradient = (
            below
            * above
            * (chosen[:-1] - chosen[1:])
            / np.maximum(probability, LEAST_PROBABILITY**0.5)
        )
        information = gradient[:, None] * gradient - _diagonal(gradient * (above - below))
        return RowLikelihood(probability, gradient, information)


class ContinuationInverse(InverseLink):
    """log P(Y = j) / P(Y > j)."""

    def probabilities(self, eta: Array) -> Array:
        ones = np.ones_like(eta[:1])
        reached = np.cumprod(np.concatenate([ones, expit(-eta)]), axis=0)
        return np.maximum(reached * np.concatenate([expit(eta), ones]), LEAST_PROBABILITY)

    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        same = np.eye(len(eta), len(probabilities))[:, :, None]
        reached = same.cumsum(axis=1)
        return probabilities * (same - reached * expit(eta)[:, None])

    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        stops = expit(eta)
        reached = chosen[::-1].cumsum(axis=0)[:0:-1]
        return RowLikelihood(
            (chosen * self.probabilities(eta)).sum(axis=0),
            chosen[:-1] - reached * stops,
            _diagonal(reached * stops * expit(-eta)),
        )


def _diagonal(entries: Array) -> Array:
    return np.eye(len(entries))[:, :, None] * entries
