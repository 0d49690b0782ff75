"""Links for one probability F(η), as in McCullagh and Nelder (1989, section 4.3)."""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from skcat._typing import Array

LinkName = Literal["logit", "probit", "cloglog", "log", "identity"]

# Probabilities stay above this, so that their roots can be divided by.
LEAST_PROBABILITY = 1e-200
# The exponential is taken of at most this, so that its square does not overflow.
_LARGEST_EXPONENT = 300.0


class RowLikelihood(NamedTuple):
    """Each answer's log probability, with the score and the observed information on its η."""

    log_probability: Array
    gradient: Array
    information: Array


class ProbabilityLink(ABC):
    """The probability F(η) of an event, with its density f."""

    name: LinkName
    # The η for which F is a probability.
    lowest = -np.inf
    highest = np.inf

    @abstractmethod
    def quantile(self, probabilities: Array) -> Array:
        """The link itself, which is the inverse of F."""

    @abstractmethod
    def tails(self, eta: Array) -> tuple[Array, Array]:
        """F and 1 − F, each with its full precision."""

    @abstractmethod
    def log_density(self, eta: Array) -> Array: ...

    @abstractmethod
    def density_slope(self, eta: Array) -> Array:
        """The derivative of log f."""

    def density(self, eta: Array) -> Array:
        return np.exp(self.log_density(eta))

    def log_tail(self, eta: Array, is_event: Array) -> Array:
        """log F for an event, and otherwise log(1 − F). It is not finite outside the range."""
        return np.log(np.where(is_event, *self.tails(eta)))

    def bernoulli(self, eta: Array, is_event: Array) -> RowLikelihood:
        """The likelihood of events and non-events, entry by entry."""
        with np.errstate(all="ignore"):
            logs = self.log_tail(eta, is_event)
            scores = np.where(is_event, 1.0, -1.0) * np.exp(self.log_density(eta) - logs)
            information = scores * (scores - self.density_slope(eta))
        return RowLikelihood(logs, scores, np.maximum(information, 0.0))


class LogitLink(ProbabilityLink):
    name = "logit"

    def quantile(self, probabilities: Array) -> Array:
        return special.logit(probabilities)

    def tails(self, eta: Array) -> tuple[Array, Array]:
        # One exponential serves both, and is several times as fast as SciPy's expit.
        odds = np.clip(eta, -2 * _LARGEST_EXPONENT, 2 * _LARGEST_EXPONENT)
        np.exp(odds, out=odds)
        above = 1 + odds
        np.reciprocal(above, out=above)
        return np.multiply(odds, above, out=odds), above

    def density(self, eta: Array) -> Array:
        return np.multiply(*self.tails(eta))

    def log_density(self, eta: Array) -> Array:
        return special.log_expit(eta) + special.log_expit(-eta)

    def density_slope(self, eta: Array) -> Array:
        return -np.tanh(eta / 2)

    def bernoulli(self, eta: Array, is_event: Array) -> RowLikelihood:
        signs = 2.0 * is_event - 1
        logits = signs * eta
        own, other = self.tails(logits)
        # Far in the tail, where `tails` clips the logit, the log probability is the logit itself.
        logs = np.minimum(np.log(own), logits, out=logits)
        return RowLikelihood(logs, signs * other, np.multiply(own, other, out=own))


class ProbitLink(ProbabilityLink):
    name = "probit"

    def quantile(self, probabilities: Array) -> Array:
        return special.ndtri(probabilities)

    def tails(self, eta: Array) -> tuple[Array, Array]:
        return special.ndtr(eta), special.ndtr(-eta)

    def log_density(self, eta: Array) -> Array:
        return -(eta**2 + np.log(2 * np.pi)) / 2

    def density_slope(self, eta: Array) -> Array:
        return -eta

    def log_tail(self, eta: Array, is_event: Array) -> Array:
        return special.log_ndtr(np.where(is_event, eta, -eta))


class ComplementaryLogLogLink(ProbabilityLink):
    name = "cloglog"

    def quantile(self, probabilities: Array) -> Array:
        return np.log(-np.log1p(-probabilities))

    def tails(self, eta: Array) -> tuple[Array, Array]:
        hazards = _exp(eta)
        return -np.expm1(-hazards), np.exp(-hazards)

    def log_density(self, eta: Array) -> Array:
        return eta - _exp(eta)

    def density_slope(self, eta: Array) -> Array:
        return 1 - _exp(eta)

    def log_tail(self, eta: Array, is_event: Array) -> Array:
        return np.where(is_event, np.log(-np.expm1(-_exp(eta))), -_exp(eta))


class LogLink(ProbabilityLink):
    name = "log"
    highest = 0.0

    def quantile(self, probabilities: Array) -> Array:
        return np.log(probabilities)

    def tails(self, eta: Array) -> tuple[Array, Array]:
        return _exp(eta), -np.expm1(np.minimum(eta, _LARGEST_EXPONENT))

    def log_density(self, eta: Array) -> Array:
        return eta

    def density_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)


class IdentityLink(ProbabilityLink):
    name = "identity"
    lowest = 0.0
    highest = 1.0

    def quantile(self, probabilities: Array) -> Array:
        return probabilities

    def tails(self, eta: Array) -> tuple[Array, Array]:
        return eta, 1 - eta

    def log_density(self, eta: Array) -> Array:
        return np.zeros_like(eta)

    def density_slope(self, eta: Array) -> Array:
        return np.zeros_like(eta)


def _exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, _LARGEST_EXPONENT))


LINKS: dict[str, ProbabilityLink] = {
    link.name: link
    for link in (LogitLink(), ProbitLink(), ComplementaryLogLogLink(), LogLink(), IdentityLink())
}
