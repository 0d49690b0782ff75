"""A model's constraints near one table, in coordinates s of unit information: θ = `root` s."""

from functools import cached_property

import numpy as np

from skcat._hypothesis.compiled.constraints import Constraints, one_sided_rows
from skcat._numerics.linear_algebra import (
    block_diagonal,
    cholesky,
    dense,
    inverse_root,
    row_scales,
    split_space,
    times,
)
from skcat._numerics.objective import ConstraintExpansion
from skcat._typing import Array

# A direction with less than this share of the complete data's information is not identified.
_UNIDENTIFIED = 1e-7
# The scaled constraints have slopes of about one, so a smaller singular value is a redundancy.
_REDUNDANT = 1e-6


class TangentSpace:
    """The base of the linearisations of listed tables, junction trees and latent models.

    It has no constraint until a subclass calls `_linearise`.
    """

    def __init__(self, root: Array) -> None:
        self.root = root
        self.constraints: Constraints | None = None
        self.jacobian = np.zeros((0, len(root)))
        self.scales = np.zeros(0)

    def _linearise_on_margins(
        self, constraints: Constraints, margins: Array, log_moves: Array
    ) -> None:
        """`log_moves` has the slopes of the logs of the constraints' `margins`."""
        transform = constraints.transform
        self._linearise(
            constraints,
            constraints.to_features(margins),
            constraints.to_features(margins[:, None] * log_moves),
            margins if transform is None else transform**2 @ margins,
        )

    def _linearise(
        self, constraints: Constraints, features: Array, moves: Array, variances: Array
    ) -> None:
        """`moves` is the Jacobian of the features by s, and `variances` are their Poisson ones."""
        self.constraints = constraints
        self._features = features
        self._moves = moves
        self._slopes, sizes = constraints.jacobian(features)
        scales = row_scales(sizes, variances.reshape(len(sizes), -1))
        if constraints.shared.size:
            # Eliminating the shared parameters mixes the rows, and their scales with them.
            scales = np.maximum(scales, np.abs(constraints.shared).max(axis=2) * scales.max())
        self.scales = scales.ravel()
        batched = moves.reshape(*self._slopes.shape[::2], len(self.root))
        jacobian = constraints.unshared(self._slopes @ batched)
        self.jacobian = jacobian.reshape(len(self.scales), len(self.root)) / self.scales[:, None]

    def _batched(self, multipliers: Array) -> Array:
        assert self.constraints is not None
        return self.constraints.unshared(multipliers.reshape(len(self._slopes), -1))

    def _gradient_by_features(self, multipliers: Array) -> Array:
        """The gradient of λᵀh by the features."""
        return times(self._slopes.mT, self._batched(multipliers)).ravel()

    def _constraint_curvature(self, multipliers: Array) -> Array | float:
        """The part of the Hessian of λᵀh by s that is due to the curvature of h in the features."""
        if self.constraints is None or self.constraints.is_linear:
            return 0.0
        curvature = self.constraints.curvature(self._features, self._batched(multipliers))
        return self._moves.T @ dense(block_diagonal(curvature) @ self._moves)

    def constraint_expansion(self, violation: Array) -> ConstraintExpansion:
        """The constraints here, for an `Objective`."""
        one_sided = one_sided_rows(self.constraints)
        return ConstraintExpansion(violation, self.scales, self.jacobian, one_sided)

    @cached_property
    def _spaces(self) -> tuple[Array, Array, Array]:
        return split_space(self.jacobian, _REDUNDANT)

    @property
    def tangent(self) -> Array:
        """An orthonormal basis of the steps that keep the constraints."""
        return self._spaces[2]

    @property
    def n_free(self) -> int:
        return self.tangent.shape[1]

    def restore(self, violation: Array) -> Array:
        """The shortest step that undoes `violation`, to first order."""
        return -self._spaces[1] @ (violation / self.scales)

    def balance(self, gradient: Array) -> Array:
        """The multipliers that best balance a gradient by s."""
        return -(self._spaces[1].T @ gradient) / self.scales

    def invert(self, precision: Array) -> tuple[Array, Array]:
        """A root of the covariance of s in the tangent space, and its unidentified directions."""
        is_whole = not len(self.jacobian)
        reduced = precision if is_whole else self.tangent.T @ precision @ self.tangent
        if cholesky(reduced - _UNIDENTIFIED * np.eye(len(reduced))) is not None:
            root = inverse_root(reduced)
            return root if is_whole else self.tangent @ root, self.tangent[:, :0]
        values, vectors = np.linalg.eigh(reduced)
        vectors = self.tangent @ vectors
        known = values > _UNIDENTIFIED
        return vectors[:, known] / np.sqrt(values[known]), vectors[:, ~known]
