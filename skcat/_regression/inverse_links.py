"""Inverse links: from a measure's linear predictors η to the categories' probabilities.

The predictors have the shape (components, rows), and the probabilities (categories, rows). The
measures are those of Agresti (2013, chapter 8).
"""

from abc import ABC, abstractmethod

import numpy as np

from skcat._regression.links import LEAST_PROBABILITY, LINKS, ProbabilityLink, RowLikelihood
from skcat._typing import Array

# The step of a forward difference, which balances its error against rounding.
_DIFFERENCE = 1e-7


class InverseLink(ABC):
    """The inverse of one measure's link."""

    link = LINKS["logit"]
    # Under a canonical link the observed information is the expected one.
    is_canonical = False
    # The categories whose probabilities a fit must keep from falling below zero.
    constrained: tuple[int, ...] = ()

    @abstractmethod
    def probabilities(self, eta: Array) -> Array:
        """They sum to one. Some are negative if cumulative ones cross, or η leaves its range."""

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

    def curvature(self, eta: Array, jacobian: Array, weights: Array) -> Array:
        """The Hessian by η of each row's weighted sum of probabilities, by differences."""
        rows = []
        for shift in _DIFFERENCE * np.eye(len(eta))[:, :, None]:
            moved = self.jacobian(eta + shift, self.probabilities(eta + shift))
            rows.append(np.einsum("kjn,jn->kn", moved - jacobian, weights))
        return np.array(rows) / _DIFFERENCE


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
            np.log((chosen * probabilities).sum(axis=0)),
            self._loadings @ (chosen - probabilities),
            self._loadings @ self.jacobian(eta, probabilities),
        )


class BinaryInverse(InverseLink):
    """The link of the probability of the category `event`, which is one of two."""

    def __init__(self, link: ProbabilityLink, event: int) -> None:
        self.link = link
        self.event = event
        self.is_canonical = link.name == "logit"
        limits = {event: link.lowest, 1 - event: link.highest}
        self.constrained = tuple(category for category in limits if np.isfinite(limits[category]))

    def probabilities(self, eta: Array) -> Array:
        tails = self.link.tails(eta)
        return _away_from_zero(np.concatenate(tails[::-1] if self.event else tails))

    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        signs = np.array([[-1.0], [1.0]] if self.event else [[1.0], [-1.0]])
        return (signs * self.link.density(eta))[None]

    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        logs, scores, information = self.link.bernoulli(eta, chosen[self.event] > 0)
        return RowLikelihood(logs[0], scores, information[None])

    def expected_information(self, eta: Array) -> Array:
        if self.is_canonical:
            return self.link.density(eta)[None]
        return super().expected_information(eta)


class CumulativeInverse(InverseLink):
    """The link of P(Y ≤ j). If all categories are `constrained`, those of the fit cannot cross."""

    def __init__(self, link: ProbabilityLink, constrained: tuple[int, ...] = ()) -> None:
        self.link = link
        self.constrained = constrained

    def probabilities(self, eta: Array) -> Array:
        below, above = self.link.tails(eta)
        # Of the two ways to take the difference, the one in the nearer tail keeps its digits.
        middle = np.where(eta[1:] < 0, below[1:] - below[:-1], above[:-1] - above[1:])
        return _away_from_zero(np.concatenate([below[:1], middle, above[-1:]]))

    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        signs = -np.diff(np.eye(len(probabilities)), axis=0)
        return signs[:, :, None] * self.link.density(eta)[:, None]

    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        probability = (chosen * self.probabilities(eta)).sum(axis=0)
        slopes = self.link.density(eta) * (chosen[:-1] - chosen[1:])
        gradient = slopes / np.maximum(probability, LEAST_PROBABILITY**0.5)
        curvature = _diagonal(gradient * self.link.density_slope(eta))
        with np.errstate(invalid="ignore"):
            logs = np.log(probability)
        return RowLikelihood(logs, gradient, gradient[:, None] * gradient - curvature)


class ContinuationInverse(InverseLink):
    """The link of P(Y = j | Y ≥ j). An answer is a Bernoulli trial at each category it reaches."""

    def __init__(self, link: ProbabilityLink) -> None:
        self.link = link

    def probabilities(self, eta: Array) -> Array:
        stops, passes = self.link.tails(eta)
        ones = np.ones_like(eta[:1])
        reached = np.cumprod(np.concatenate([ones, passes]), axis=0)
        return _away_from_zero(reached * np.concatenate([stops, ones]))

    def jacobian(self, eta: Array, probabilities: Array) -> Array:
        stops = np.eye(len(eta), len(probabilities))[:, :, None]
        passes = stops.cumsum(axis=1) - stops
        if_stops = self.link.bernoulli(eta, np.array(True)).gradient[:, None]
        if_passes = self.link.bernoulli(eta, np.array(False)).gradient[:, None]
        return probabilities * (stops * if_stops + passes * if_passes)

    def likelihood(self, eta: Array, chosen: Array) -> RowLikelihood:
        reached = chosen[::-1].cumsum(axis=0)[:0:-1]
        logs, scores, information = self.link.bernoulli(eta, chosen[:-1] > 0)
        return RowLikelihood(
            (reached * logs).sum(axis=0), reached * scores, _diagonal(reached * information)
        )


def _away_from_zero(probabilities: Array) -> Array:
    return np.where(np.abs(probabilities) < LEAST_PROBABILITY, LEAST_PROBABILITY, probabilities)


def _diagonal(entries: Array) -> Array:
    return np.eye(len(entries))[:, :, None] * entries
