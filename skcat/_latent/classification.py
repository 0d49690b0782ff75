"""Which class each row belongs to, and how certain that is."""

import numpy as np
from scipy import special

from skcat._inference.fit import Fit
from skcat._latent.e_steps import e_step_for
from skcat._latent.statement import plain_asymptotics
from skcat._table.rows import MISSING
from skcat._typing import Array

# A probability of zero counts as this, so that a row which no class can give goes to the nearest.
_ALMOST_ZERO = 1e-20


def class_probabilities(fit: Fit, codes: Array) -> Array:
    """An array (latent variable, row, class), with zeros for the classes that a variable lacks."""
    asymptotics = plain_asymptotics(fit)
    hypothesis = asymptotics.hypothesis
    codes = np.maximum(hypothesis.widen(codes), MISSING)
    # The classes of a stratum that the fit lacks are taken to be those of the whole sample.
    is_new = hypothesis.strata.locate(np.maximum(codes, 0)) < 0
    for axis in hypothesis.strata.axes:
        codes[is_new, axis] = MISSING
    probabilities = np.maximum(asymptotics.probabilities, _ALMOST_ZERO)
    return e_step_for(hypothesis.network, codes).posterior(probabilities, hypothesis.latent_axes)


def relative_entropy(fit: Fit) -> float:
    """One less the entropy of the rows' classes, as a share of the most that it could be
    (Ramaswamy, DeSarbo, Reibstein and Robinson 1993)."""
    entropies = special.entr(class_probabilities(fit, fit.counts.codes)).sum(axis=(0, 2))
    most = np.log(fit.hypothesis.latent_sizes).sum()
    return float(1 - np.average(entropies, weights=fit.counts.values) / most) if most else np.nan
