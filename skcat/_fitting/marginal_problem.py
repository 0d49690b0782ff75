"""A constrained fit as a problem in its unknowns."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skcat._fitting.criteria import CRITERIA, Criterion
from skcat._fitting.unknowns import Unknowns
from skcat._hypothesis.constraints import Atoms, Constraints
from skcat._numerics.linear_algebra import Gram, divide, padded_places, times
from skcat._typing import Array, Sparse


class Partial(NamedTuple):
    """Partly classified counts, padded with zeros to batches, and the sums of x they observe."""

    counts: Array
    incidence: Sparse


class Slopes(NamedTuple):
    """The Jacobian of all equations by the features, and the squared size of its terms."""

    jacobian: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the criterion over the unknowns, subject to the constraints and the links."""

    unknowns: Unknowns
    constraints: Constraints
    costs: Array
    criterion: Criterion = CRITERIA["ml"]
    partial: Partial | None = None

    @property
    def is_convex(self) -> bool:
        return self.constraints.is_linear

    @cached_property
    def total(self) -> float:
        return float(
            self.unknowns.counts.sum() + (self.partial.counts.sum() if self.partial else 0)
        )

    def sums(self, values: Array) -> Array:
        """The features and then the links, in batches."""
        return (self.unknowns.incidence @ values).reshape(self.constraints.n_batches, -1)

    def features(self, values: Array) -> Array:
        return self.sums(values)[:, : self.constraints.width].ravel()

    def feeding(self, atoms: list[Atoms], features: Array) -> Array:
        """The unknowns whose growth from `features` would lift some of `atoms` off zero."""
        feeds = self.constraints.feeding(atoms, features).reshape(self.constraints.n_batches, -1)
        feeds = np.pad(feeds.astype(float), ((0, 0), (0, self.unknowns.n_links)))
        return self.unknowns.incidence.T @ feeds.ravel() > 0

    @cached_property
    def _affine(self) -> tuple[Slopes, Array]:
        """For linear constraints: their slopes, and their violation at zero."""
        zero = np.zeros(
            (self.constraints.n_batches, self.constraints.width + self.unknowns.n_links)
        )
        return self._slopes(zero), self._violation(zero)

    def violation(self, sums: Array) -> Array:
        if not self.is_convex or self.constraints.shared.size:
            return self._violation(sums)
        slopes, constant = self._affine
        return times(slopes.jacobian, sums) + constant

    def slopes(self, sums: Array) -> Slopes:
        return self._affine[0] if self.is_convex else self._slopes(sums)

    def _violation(self, sums: Array) -> Array:
        width = self.constraints.width
        violation = self.constraints.violation(sums[:, :width].ravel())
        return np.hstack([violation, sums[:, width:] * self._link_scale])

    @cached_property
    def _link_scale(self) -> float:
        return self.constraints.n_batches / self.total

    def _slopes(self, sums: Array) -> Slopes:
        jacobian, sizes = self.constraints.jacobian(sums[:, : self.constraints.width].ravel())
        if not (n_links := self.unknowns.n_links):
            return Slopes(jacobian, sizes)
        n_batches, height, width = jacobian.shape
        both = np.zeros((2, n_batches, height + n_links, width + n_links))
        both[:, :, :height, :width] = jacobian, sizes
        links = np.arange(n_links)
        both[0][:, height + links, width + links] = self._link_scale
        both[1][:, height + links, width + links] = self._link_scale**2
        return Slopes(*both)

    def pull(self, slopes: Slopes, multipliers: Array) -> Array:
        """Hλ: the gradient of the multipliers times the equations."""
        return self.unknowns.incidence.T @ times(slopes.jacobian.mT, multipliers).ravel()

    def partial_loss(self, values: Array) -> float:
        if self.partial is None:
            return 0.0
        seen = self.partial.counts.ravel() > 0
        counts = self.partial.counts.ravel()[seen]
        return -float(counts @ np.log((self.partial.incidence @ values)[seen] / counts))

    def partial_score(self, values: Array) -> Array | float:
        if self.partial is None:
            return 0.0
        incidence = self.partial.incidence
        return incidence.T @ divide(self.partial.counts.ravel(), incidence @ values)

    @cached_property
    def shared(self) -> Array:
        return np.pad(self.constraints.shared, ((0, 0), (0, self.unknowns.n_links), (0, 0)))

    @cached_property
    def rows(self) -> Array | Sparse:
        """Every sum of the unknowns that the problem uses: in each batch, the partial rows last."""
        incidence = self.unknowns.incidence
        if self.partial is None:
            return incidence
        counts, observed = self.partial
        order = np.arange(incidence.shape[0] + counts.size)
        parts = (part.reshape(len(counts), -1) for part in np.split(order, [incidence.shape[0]]))
        both = sparse.vstack([sparse.csr_array(incidence), observed], format="csr")
        return both[np.hstack(list(parts)).ravel()]

    @cached_property
    def gram(self) -> Gram:
        return Gram(self.rows, self.constraints.n_batches)

    @cached_property
    def slots(self) -> tuple[Array, int]:
        """Each unknown's place when the batches are padded to one length, and that length."""
        return padded_places(self.unknowns.batches)

    @property
    def dense_size(self) -> int:
        """The order of the matrices that a step with curvature factors."""
        n_partial = self.partial.counts.shape[1] if self.partial else 0
        return min(self.slots[1], self.constraints.width + self.unknowns.n_links + n_partial)
