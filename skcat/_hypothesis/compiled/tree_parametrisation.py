"""A hypothesis in the parameters θ of its hierarchical part, with no list of the cells.

Whatever the likelihood and the constraints need is the expected count of some row with gaps: a
row of the data, or a cell of a margin. Its logarithm has as gradient the mean of the sufficient
statistics T given the row, and as Hessian their covariance, and messages on the tree give both.

The table is normalised: log m = Tθ − log Z(θ) + log(total), with log(total) linear in θ.
Otherwise a small step in each of many cliques would add up to a large error in the total.
"""

from functools import cached_property

import numpy as np

from skcat._cells.tree.evidence import Evidence
from skcat._cells.tree.posterior import Posterior
from skcat._cells.tree.summed_out import margins_as_rows
from skcat._hypothesis.compiled.constraints import Constraints, constraints_of
from skcat._hypothesis.compiled.tangent_space import TangentSpace
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.cliques import Cliques
from skcat._limits import FACTORED_PARAMETERS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import divide, inverse_root
from skcat._numerics.settings import LOG_RANGE
from skcat._typing import Array

# In a fit to the logs of a table, no cell weighs less than this share of the mean.
_LEAST_WEIGHT = 1e-4
# The largest change in a log potential over which a derivative is taken as a difference.
_DIFFERENCE = 1e-5


class TreeParametrisation:
    """The model on `support`, a mask of the cliques' cells, subject to the blocks and totals."""

    def __init__(
        self, hypothesis: Hypothesis, cliques: Cliques, support: Array, with_totals: bool = True
    ) -> None:
        FACTORED_PARAMETERS.check(
            cliques.hierarchy.n_params,
            "The information of this model",
            "Drop terms, or leave out or coarsen variables with many categories.",
        )
        self.cliques = cliques
        self.support = support
        self.basis = cliques.basis_on(support)
        self.design = self.basis.design
        # The change in θ that adds one to every log count, and the form that gives log(total).
        first = support & (np.arange(len(support)) < cliques.sizes[0])
        self.constant = self.design.project(support.astype(float), first.astype(float))
        self.log_total = self.constant / (self.constant @ self.constant)
        self.constraints: Constraints | None = None
        if hypothesis.blocks or (with_totals and not hypothesis.poisson):
            constraints = constraints_of(hypothesis).without_moments
            MATRIX_ENTRIES.check(
                constraints.margins.size * self.design.n_params,
                "This model",
                "Use fewer strata, margins or loglinear terms.",
            )
            rows = margins_as_rows(constraints.margins, len(cliques.shape))
            self.margins = Evidence(cliques.shape, cliques.tree, rows)
            is_positive = np.isfinite(Posterior(self.margins, support.astype(float)).logs)
            self.constraints = constraints.at_boundary(constraints.to_features(is_positive * 1.0))

    def table(self, params: Array) -> Array:
        return TreePoint(self, params).table

    def params(self, table: Array) -> Array:
        """The θ with the total of `table`, and logs near to its own where it has most weight."""
        table = table * self.support
        weights = np.maximum(table, _LEAST_WEIGHT * table.mean()) * self.support
        params = self.design.project(weights, self.cliques.log_potentials(table))
        total = self.cliques.total(table)
        return params + self.constant * (np.log(total) - self.log_total @ params)


class TreePoint:
    """The table at one θ."""

    def __init__(self, parametrisation: TreeParametrisation, params: Array) -> None:
        self.parametrisation = parametrisation
        self.params = params
        cliques = parametrisation.cliques
        logs = np.where(parametrisation.support, parametrisation.design.apply(params), -np.inf)
        logs -= np.repeat(np.maximum.reduceat(logs, cliques.margins.starts[:-1]), cliques.sizes)
        self.log_potentials = logs.clip(*LOG_RANGE)
        self.potentials = np.exp(self.log_potentials) * parametrisation.support
        self.prior = Posterior(cliques.no_evidence, self.potentials)
        log_total = float(np.clip(parametrisation.log_total @ params, *LOG_RANGE))
        # What turns the log of a sum of potentials into the log of an expected count.
        self.total = np.exp(log_total)
        self.shift = log_total - self.prior.log_likelihood

    @cached_property
    def table(self) -> Array:
        return self.total * self.prior.counts()

    @cached_property
    def given_margins(self) -> Posterior:
        return Posterior(self.parametrisation.margins, self.potentials)

    @cached_property
    def margins(self) -> Array:
        """The margins that the constraints use."""
        return np.exp(self.given_margins.logs + self.shift)

    @cached_property
    def violation(self) -> Array:
        if (constraints := self.parametrisation.constraints) is None:
            return np.zeros(0)
        return constraints.violation(constraints.to_features(self.margins)).ravel()

    @cached_property
    def shift_gradient(self) -> Array:
        means = self.parametrisation.design.totals(self.table) / self.total
        return self.parametrisation.log_total - means

    def gradient(self, counts: Array) -> Array:
        """The gradient of Σ log m over individuals whose counts in the cliques are these."""
        size = self.parametrisation.cliques.total(counts)
        return self.parametrisation.design.totals(counts) + size * self.shift_gradient

    def score(self, counts: Array) -> Array:
        """The gradient of those individuals' Poisson log-likelihood."""
        return self.gradient(counts) - self.total * self.parametrisation.log_total


class TreeLinearisation(TangentSpace):
    """The model near one point, in coordinates s of unit information."""

    def __init__(self, point: TreePoint) -> None:
        self.point = point
        parametrisation = point.parametrisation
        self._statistics = parametrisation.design.matrix
        self._covariance = point.prior.covariance(self._statistics)
        log_total = parametrisation.log_total
        self._of_total = point.total * np.outer(log_total, log_total)
        super().__init__(inverse_root(point.total * self._covariance + self._of_total))
        if (constraints := parametrisation.constraints) is not None:
            means = point.given_margins.means(self._statistics)
            self._log_moves = (means + point.shift_gradient) @ self.root
            self._linearise_on_margins(constraints, point.margins, self._log_moves)

    def constraint_gradient(self, multipliers: Array) -> Array:
        """The gradient of λᵀh by the logs of the margins."""
        assert self.constraints is not None
        gradient = self._gradient_by_features(multipliers)
        transform = self.constraints.transform
        return (gradient if transform is None else transform.T @ gradient) * self.point.margins

    def hessian(self, missing: Array, size: float, multipliers: Array) -> Array:
        """Minus the Hessian of the Lagrangian by s.

        The likelihood is that of `size` individuals, and `missing` is the missing information.
        """
        matrix = size * self._covariance + self._of_total - missing
        if not multipliers.any():
            return self.root.T @ matrix @ self.root
        constraint_gradient = self.constraint_gradient(multipliers)
        matrix -= self.point.given_margins.covariance(self._statistics, constraint_gradient)
        matrix = self.root.T @ (matrix + constraint_gradient.sum() * self._covariance) @ self.root
        matrix -= (self._log_moves.T * constraint_gradient) @ self._log_moves
        return matrix - self._constraint_curvature(multipliers)

    def change(self, step: Array) -> Array:
        """The change in the logs of the cliques' counts."""
        point = self.point
        move = self.root @ step
        largest = np.abs(point.parametrisation.design.apply(move)).max()
        length = _DIFFERENCE / max(largest, _DIFFERENCE)
        moved = point.parametrisation.table(point.params + length * move)
        return divide(moved - point.table, point.table) / length

    def unnormalised(self, steps: Array) -> Array:
        """For each column of steps in s, the change in the parameters of log m = Tθ."""
        moves = self.root @ steps
        shifts = self.point.shift_gradient @ moves
        return moves + np.outer(self.point.parametrisation.constant, shifts)
