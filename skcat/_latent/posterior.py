"""Which class each row belongs to."""

import numpy as np

from skcat._inference.fit import Fit
from skcat._latent.e_steps import pass_over
from skcat._latent.statement import law_of
from skcat._typing import Array

# A chance of zero counts as this, so that a row which no class can give goes to the nearest.
_ALL_BUT_NEVER = 1e-20


def class_probabilities(fit: Fit, codes: Array) -> Array:
    """An array (latent variable, row, class), with zeros for the classes that a variable lacks."""
    law = law_of(fit)
    hypothesis, network = law.hypothesis, law.hypothesis.network
    codes = np.maximum(hypothesis.widen(codes), -1)
    # The classes of a stratum that the fit lacks are taken to be those of the whole sample.
    is_new = hypothesis.strata.locate(np.maximum(codes, 0)) < 0
    for axis in hypothesis.strata.axes:
        codes[is_new, axis] = -1
    return pass_over(network, codes).classes(
        np.maximum(law.chances, _ALL_BUT_NEVER), hypothesis.latent_axes
    )


def relative_entropy(fit: Fit) -> float:
    """One less the entropy of the rows' classes, as a share of the most that it could be."""
    probabilities = class_probabilities(fit, fit.counts.codes)
    logs = np.log(np.where(probabilities > 0, probabilities, 1.0))
    entropy = -np.average((probabilities * logs).sum(axis=(0, 2)), weights=fit.counts.values)
    most = np.log(fit.hypothesis.latent_sizes).sum()
    return float(1 - entropy / most) if most else np.nan
