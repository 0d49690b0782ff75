"""A hypothesis's constraints on its unknowns, as a problem for the interior-point method."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skcat._fitting.marginal.unknowns import Unknowns
from skcat._hypothesis.compiled.constraints import Constraints
from skcat._hypothesis.compiled.equations import Atoms
from skcat._numerics.interior_point.problem import LIKELIHOOD, Criterion, Partial, Problem, Slopes
from skcat._numerics.linear_algebra import times
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class MarginalProblem:
    """`partial` holds any partly classified counts, and `fines` steer mass from some unknowns."""

    unknowns: Unknowns
    constraints: Constraints
    criterion: Criterion = LIKELIHOOD
    partial: Partial | None = None
    fines: Array | float = 0.0

    @cached_property
    def numerical(self) -> Problem:
        (counts, costs, batches, incidence, n_links, _), partial = self.unknowns, self.partial
        total = counts.sum() + (0.0 if partial is None else partial.counts.sum())
        equations = _LinkedEquations(self.constraints, n_links, total)
        return Problem(
            counts, costs, batches, incidence, equations, self.criterion, partial, self.fines
        )

    def features(self, values: Array) -> Array:
        return self.numerical.sums(values)[:, : self.constraints.width].ravel()

    def feeding(self, atoms: Atoms, features: Array) -> Array:
        """Marks the unknowns whose growth from `features` would lift some of `atoms` off zero."""
        feeds = self.constraints.feeding(atoms, features).reshape(self.constraints.n_batches, -1)
        feeds = np.pad(feeds.astype(float), ((0, 0), (0, self.unknowns.n_links)))
        return self.unknowns.incidence.T @ feeds.ravel() > 0


class _LinkedEquations:
    """The constraints on the features, and then that each link is zero, as a share of a batch."""

    def __init__(self, constraints: Constraints, n_links: int, total: float) -> None:
        self._constraints, self._n_links, self._width = constraints, n_links, constraints.width
        self._link_scale = constraints.n_batches / total
        self.is_linear = constraints.is_linear
        self.shared = np.pad(constraints.shared, ((0, 0), (0, n_links), (0, 0)))
        self.one_sided = np.pad(constraints.one_sided, ((0, 0), (0, n_links)))

    def violation(self, sums: Array) -> Array:
        if not self.is_linear or self.shared.size:
            return self._violation(sums)
        slopes, at_zero = self._affine
        return times(slopes.jacobian, sums) + at_zero

    def slopes(self, sums: Array) -> Slopes:
        return self._affine[0] if self.is_linear else self._slopes(sums)

    def curvature(self, sums: Array, multipliers: Array) -> Array:
        own = multipliers[:, : multipliers.shape[1] - self._n_links]
        return self._constraints.curvature(sums[:, : self._width].ravel(), own)

    @cached_property
    def _affine(self) -> tuple[Slopes, Array]:
        zero = np.zeros((len(self.shared), self._width + self._n_links))
        return self._slopes(zero), self._violation(zero)

    def _violation(self, sums: Array) -> Array:
        violation = self._constraints.violation(sums[:, : self._width].ravel())
        return np.hstack([violation, sums[:, self._width :] * self._link_scale])

    def _slopes(self, sums: Array) -> Slopes:
        jacobian, sizes = self._constraints.jacobian(sums[:, : self._width].ravel())
        if not self._n_links:
            return Slopes(jacobian, sizes)
        n_batches, height, width = jacobian.shape
        both = np.zeros((2, n_batches, height + self._n_links, width + self._n_links))
        both[:, :, :height, :width] = jacobian, sizes
        links = np.arange(self._n_links)
        both[0][:, height + links, width + links] = self._link_scale
        both[1][:, height + links, width + links] = self._link_scale**2
        return Slopes(*both)
