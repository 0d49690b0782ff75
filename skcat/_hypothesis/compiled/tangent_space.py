"""A model's constraints near one table, in coordinates s of unit information: θ = `root` s."""

from functools import cached_property

import numpy as np
from scipy import linalg

from skcat._hypothesis.compiled.constraints import Constraints, one_sided_rows
from skcat._numerics.linear_algebra import (
    block_diagonal,
    dense,
    row_scales,
    split_space,
    times,
)
from skcat._numerics.objective import ConstraintExpansion
from skcat._typing import Array

# A direction with less than this share of the complete data's information is not identified.
_UNIDENTIFIED = 1e-7
_CLEARLY_IDENTIFIED = 1e-2
# The scaled constraints have slopes of about one, so a smaller singular value is a redundancy.
_REDUNDANT = 1e-6
# The most reflections that LAPACK applies at once, which sets its workspace.
_LAPACK_BLOCK = 64


class TangentSpace:
    """The base of the linearisations of listed tables, junction trees and latent models.

    It has no constraint until a subclass calls `_linearise`.
    """

    def __init__(self, root: Array) -> None:
        self.root = root
        self.constraints: Constraints | None = None
        self.jacobian = np.zeros((0, root.shape[1]))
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
        batched = moves.reshape(*self._slopes.shape[::2], self.root.shape[1])
        jacobian = constraints.unshared(self._slopes @ batched)
        self.jacobian = (
            jacobian.reshape(len(self.scales), self.root.shape[1]) / self.scales[:, None]
        )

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
    def _spaces(self) -> tuple[Array, Array]:
        """An orthonormal basis of the constraints' gradients, and the Jacobian's pseudo-inverse."""
        gradients, inverse, _ = split_space(self.jacobian.T, _REDUNDANT)
        return gradients, inverse.T

    @cached_property
    def _reflections(self) -> tuple[Array, Array]:
        """An orthogonal Q whose first columns span the gradients, as Householder reflections."""
        return linalg.qr(self._spaces[0], mode="raw", check_finite=False)[0]

    def _rotate(self, columns: Array, trans: str) -> Array:
        """Q or Qᵀ times `columns`. With few constraints that is much quicker than a product."""
        if not (self._spaces[0].size and columns.size):
            return columns
        workspace = _LAPACK_BLOCK * (columns.shape[1] + _LAPACK_BLOCK + 1)
        return linalg.lapack.dormqr("L", trans, *self._reflections, columns, workspace)[0]

    def _to_tangent(self, columns: Array) -> Array:
        return self._rotate(columns, "T")[self._spaces[0].shape[1] :]

    def _from_tangent(self, columns: Array) -> Array:
        return self._rotate(np.pad(columns, ((self._spaces[0].shape[1], 0), (0, 0))), "N")

    @cached_property
    def tangent(self) -> Array:
        """An orthonormal basis of the steps that keep the constraints."""
        return self._from_tangent(np.eye(self.n_free))

    @property
    def n_free(self) -> int:
        n_steps, n_binding = self._spaces[0].shape
        return n_steps - n_binding

    def restore(self, violation: Array) -> Array:
        """The shortest step that undoes `violation`, to first order."""
        return -self._spaces[1] @ (violation / self.scales)

    def balance(self, gradient: Array) -> Array:
        """The multipliers that best balance a gradient by s."""
        return -(self._spaces[1].T @ gradient) / self.scales

    def invert(self, precision: Array) -> tuple[Array, Array]:
        """A root of the covariance of s in the tangent space, and its unidentified directions."""
        root, null = _pseudo_inverse_root(self._to_tangent(self._to_tangent(precision).T))
        return self._from_tangent(root), self._from_tangent(null)


def _pseudo_inverse_root(information: Array) -> tuple[Array, Array]:
    """A root of the pseudo-inverse, and an orthonormal basis of the unidentified directions.

    Cholesky's method with pivoting (Higham 1990) takes the directions that are clearly identified.
    Eigenvalues, which cost ten times as much, decide only among the directions conjugate to those.
    """
    size = len(information)
    root = np.zeros((size, 0))
    rest = np.arange(size)
    if information.diagonal().max(initial=0.0) > _CLEARLY_IDENTIFIED:
        factor, pivots, rank, _ = linalg.lapack.dpstrf(information, tol=_CLEARLY_IDENTIFIED)
        root = np.zeros((size, rank))
        root[pivots[:rank] - 1] = np.triu(linalg.lapack.dtrtri(factor[:rank, :rank])[0])
        rest = pivots[rank:] - 1
    if not len(rest):
        return root, root[:, :0]
    conjugate = -root @ (root.T @ information[:, rest])
    conjugate[rest, np.arange(len(rest))] += 1.0
    conjugate = np.linalg.qr(conjugate)[0]
    values, vectors = np.linalg.eigh(conjugate.T @ information @ conjugate)
    vectors = conjugate @ vectors
    known = values > _UNIDENTIFIED
    null = vectors[:, ~known]
    root = root - null @ (null.T @ root)
    return np.hstack([root, vectors[:, known] / np.sqrt(values[known])]), null
