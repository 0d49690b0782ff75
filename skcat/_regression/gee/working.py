"""The base class of the working associations, and the standardised residuals that they use.

An answer is a vector of indicators. Standardised, it has one entry fewer and the identity for its
covariance, so a working covariance is a correlation matrix between answers.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import helmert

from skcat._numerics.linear_algebra import cholesky
from skcat._regression.panel import Batch, Panel
from skcat._regression.panel_model import AssociationEstimate
from skcat._typing import Array

# The least variance that an answer may keep, given the subject's others. With less, the equations
# would depend on a few contrasts, and be very sensitive to errors in the association.
LEAST_VARIANCE = 0.01
_SHRINKAGE = 0.8


class ImproperCovarianceError(Exception):
    """The association gives some subject no proper covariance matrix."""


class WorkingAssociation(ABC):
    """The association within subjects that the estimating equations assume."""

    strength = 1.0  # the share of the estimated association that is used
    is_clipped = False

    def __init__(self, panel: Panel) -> None:
        self.panel = panel

    def update(self, residuals: Array) -> None:  # noqa: B027
        """Estimate it afresh, if it depends on the standardised residuals (components, rows)."""

    def entries(self, size: int) -> int:
        """The numbers that `whiten` keeps for a subject with `size` answers."""
        return 0

    @abstractmethod
    def whiten(self, batch: Batch, probabilities: Array, vectors: Array) -> Array:
        """Apply an inverse root of each member's working correlation matrix.

        `probabilities` are those of all the rows. `vectors` has the shape (any, components,
        answers, members), and so has the result.
        """

    @abstractmethod
    def association(self, residuals: Array) -> AssociationEstimate:
        """The estimate, with its standard errors."""

    def shrink(self) -> None:
        """Move towards independence."""
        self.strength *= _SHRINKAGE


def standardise(vectors: Array, probabilities: Array) -> Array:
    """Standardise vectors (any, categories, ...) that sum to zero, such as residuals.

    Divided by √p they are orthogonal to √p. The rotation that takes √p to the diagonal treats all
    categories alike, and leaves them in one fixed space.
    """
    n_categories = len(probabilities)
    roots = np.sqrt(probabilities)
    if n_categories == 2:
        return vectors[:, :1] / (roots[0] * roots[1])
    scaled = vectors / roots
    scaled -= roots * (scaled.sum(axis=1) / (np.sqrt(n_categories) + roots.sum(axis=0)))[:, None]
    flat = helmert(n_categories) @ scaled.reshape(len(vectors), n_categories, -1)
    return flat.reshape(len(vectors), n_categories - 1, *vectors.shape[2:])


def whiten_by_matrices(matrices: Array, vectors: Array) -> Array:
    """`WorkingAssociation.whiten`, given the lower triangle of each member's matrix.

    The matrices' rows run through the answers, and within each through the components.
    """
    factors = cholesky(matrices)
    if factors is None or factors.diagonal(axis1=1, axis2=2).min() ** 2 < LEAST_VARIANCE:
        raise ImproperCovarianceError
    factors = np.ascontiguousarray(factors.transpose(1, 2, 0))
    count, n_components, size, n_members = vectors.shape
    solved = vectors.transpose(2, 1, 0, 3).reshape(-1, count, n_members).copy()
    # NumPy has no batched triangular solve, and its general one is several times slower.
    for row, factor in enumerate(factors):
        solved[row] -= np.einsum("rm,rkm->km", factor[:row], solved[:row])
        solved[row] /= factor[row]
    return solved.reshape(size, n_components, count, n_members).transpose(2, 1, 0, 3)
