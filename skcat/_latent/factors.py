"""The conditional distributions whose product is a latent model.

A factor is a table of probabilities. They sum to one in each *context*, which is a cell of the
variables that the factor is conditional on. Arrays have a row for each cell or parameter, and
during EM a column for each start.

A new kind of factor is one subclass of `Factor`, whose log probabilities are linear in its
parameters. It gives its M-step and its design, and may name parameters of its own. A subclass of
`LoglinearFactor` inherits the first two. Nothing else needs to know its kind.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from skcat._cells.completions import codes_of_cells
from skcat._cells.counts import cell_keys, count_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.facial_set import facial_set
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._limits import LISTED_CELLS
from skcat._numerics.linear_algebra import divide, row_batches, scaled_rows, times
from skcat._numerics.squarem import FLOOR, floored_logs
from skcat._table import TableData
from skcat._typing import Array, Axes, Sparse

SMALLER_MODEL = "Use fewer classes, or drop terms that tie many variables together."
# The most that one M-step by Newton's method may raise or lower a log probability.
LARGEST_RISE = 2.0
LARGEST_FALL = 10.0
# That step is damped by this share of the sample, so that vanishing cells stop falling.
RIDGE = 1e-9
# A probability that cannot be zero keeps at least this log, so that its inverse is finite.
LEAST_LOG = -500.0


class Contexts:
    """Consecutive runs of cells, of these `widths`, within which probabilities sum to one."""

    def __init__(self, widths: Array) -> None:
        self.widths = widths
        self.size = int(widths.sum())
        self.of_cell = np.repeat(np.arange(len(widths)), widths)
        self._first_cells = np.cumsum(widths) - widths

    @classmethod
    def of(cls, shape: Sequence[int], axes: Axes, n_given: int) -> "Contexts":
        """Those of a margin, given its first `n_given` variables."""
        return cls(np.full(count_cells(shape, axes[:n_given]), count_cells(shape, axes[n_given:])))

    @classmethod
    def joined(cls, parts: Sequence["Contexts"]) -> "Contexts":
        return cls(np.concatenate([part.widths for part in parts]))

    def sums(self, values: Array) -> Array:
        """For each cell, the sum over its context."""
        return np.add.reduceat(values, self._first_cells)[self.of_cell]

    def maxima(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self._first_cells)[self.of_cell]

    def normalised(self, counts: Array) -> Array:
        """Probabilities in proportion to `counts`, and zero in a context that has none."""
        return divide(counts, self.sums(counts))

    def softmax(self, logs: Array, support: Array) -> Array:
        """Probabilities with these logs, up to a constant in each context. Zero off `support`."""
        logs = np.where(support, logs.T, -np.inf).T
        highest = np.nan_to_num(np.maximum.reduceat(logs, self._first_cells), neginf=0.0)
        return self.normalised(np.exp(logs - highest[self.of_cell]))

    def centred(self, columns: Array | Sparse, probabilities: Array) -> Array | Sparse:
        """The columns less their means in each context."""
        weighted = scaled_rows(columns, probabilities)
        if not sparse.issparse(columns):
            return columns - self.sums(weighted)
        return sparse.csr_array(columns - self.incidence.T @ (self.incidence @ weighted))

    @cached_property
    def incidence(self) -> Sparse:
        """The 0/1 matrix that sums cells into contexts."""
        pointers = np.append(self._first_cells, self.size)
        return sparse.csr_array((np.ones(self.size), np.arange(self.size), pointers))

    def largest(self, values: Array) -> Array:
        """Marks one cell in each context: the first with its highest value."""
        is_largest = np.zeros(self.size, dtype=bool)
        is_largest[np.lexsort((-values, self.of_cell))[self._first_cells]] = True
        return is_largest


class ParameterLabel(NamedTuple):
    name: str
    term: str
    is_probability: bool = False


def log_where_positive(probabilities: Array) -> Array:
    return np.log(np.where(probabilities > 0, probabilities, 1.0))


def cells_in_strata(axes: Axes, strata: Strata) -> Array:
    """The numbers of those cells of a margin that lie in a stratum of the data."""
    cells = np.arange(count_cells(strata.shape, axes))
    if not (shared := [axis for axis in strata.axes if axis in axes]):
        return cells
    sizes = [strata.shape[axis] for axis in axes]
    stratum_sizes = [strata.shape[axis] for axis in strata.axes]
    occupied = cell_keys(strata.codes, stratum_sizes, [*map(strata.axes.index, shared)])
    keys = cell_keys(codes_of_cells(cells, sizes), sizes, [*map(axes.index, shared)])
    return cells[np.isin(keys, occupied)]


def codes_in_strata(axes: Axes, strata: Strata) -> list[list[int]]:
    """The codes of the same cells."""
    sizes = [strata.shape[axis] for axis in axes]
    return codes_of_cells(cells_in_strata(axes, strata), sizes).tolist()


@dataclass(frozen=True, eq=False, kw_only=True)
class Factor(ABC):
    """The distribution of some variables given others.

    Each of its `uses` lists `n_given` variables and then the outcomes. A factor with several uses,
    such as the transitions of a Markov chain, has the same probabilities in all.
    """

    uses: tuple[Axes, ...]
    n_given: int
    contexts: Contexts
    # The cells that the model lets be positive.
    allowed: Array
    # A known term in the log probabilities.
    offset: Array | float = 0.0
    # Half of the random starts multiply each cell by this.
    start_weights: Array | float = 1.0
    # What its parameters' names call its last variables, such as "from" and "to".
    aliases: tuple[Hashable, ...] = ()

    @classmethod
    def on(cls, shape: Sequence[int], uses: tuple[Axes, ...], n_given: int, **fields: Any) -> Self:
        """The factor for these variables of a table with this `shape`."""
        LISTED_CELLS.check(count_cells(shape, uses[0]), "This model", SMALLER_MODEL)
        contexts = Contexts.of(shape, uses[0], n_given)
        fields.setdefault("allowed", np.ones(contexts.size, dtype=bool))
        return cls(uses=uses, n_given=n_given, contexts=contexts, **fields)

    @property
    def is_fixed(self) -> bool:
        """Whether it has no parameter to estimate."""
        return False

    @property
    def is_symmetric(self) -> bool:
        """Whether it surely stays in its model when the categories of a variable are permuted."""
        return True

    @property
    def has_boundary(self) -> bool:
        """Whether its probabilities can be estimated at exactly zero."""
        return not self.is_fixed

    @property
    def has_quick_m_step(self) -> bool:
        """Whether EM can finish a fit. If not, Newton's method does."""
        return True

    # For EM. Its unknowns are positive, and it extrapolates their logs. By default they are the
    # probabilities themselves.

    @property
    def n_unknowns(self) -> int:
        return self.contexts.size

    def nearest(self, logs: Array) -> Array:
        """The unknowns whose log probabilities are nearest to `logs`, up to constants."""
        return self.from_logs(logs)

    def from_logs(self, logs: Array) -> Array:
        """Valid unknowns, from a linear combination of the logs of valid ones."""
        return self._floored(self.contexts.softmax(logs, self.allowed))

    def probabilities(self, unknowns: Array) -> Array:
        return unknowns

    def weights(self, counts: Array) -> Array:
        """About the information on the log of each unknown, by which EM measures its steps."""
        return counts

    @abstractmethod
    def m_step(self, unknowns: Array, probabilities: Array, counts: Array) -> Array:
        """Unknowns under which the expected `counts` are likelier than under the present ones."""

    def _floored(self, probabilities: Array) -> Array:
        return np.maximum(probabilities, FLOOR * self.allowed[:, None])

    # For derivatives

    @abstractmethod
    def design(self, support: Array, near: Array) -> Array | Sparse:
        """Independent columns X, such that log probabilities on `support` are X θ + `offset`.

        That holds up to a constant in each context. `near` are probabilities near which X is used.
        """

    def diverging(self, probabilities: Array) -> Array:
        """Directions of θ, a column each, in which it is so near infinity that it need not move."""
        return np.zeros((0, 0))

    def closure(self, support: Array) -> Array:
        """The cells that must be positive if those of `support` are."""
        return support

    # The reported parameters. By default they are the probabilities.

    def variable_names(self, data: TableData) -> list[str]:
        own = [data.names[axis] for axis in self.uses[0]]
        return [str(name) for name in (*own[: len(own) - len(self.aliases)], *self.aliases)]

    def parameter_labels(self, data: TableData, strata: Strata) -> Iterator[ParameterLabel]:
        names = self.variable_names(data)
        for codes in codes_in_strata(self.uses[0], strata):
            parts = zip(names, self.uses[0], codes, strict=True)
            label = ":".join(f"{name}[{data.labels[axis][code]}]" for name, axis, code in parts)
            yield ParameterLabel(label, ":".join(names), is_probability=True)

    def parameters(self, probabilities: Array, strata: Strata) -> tuple[Array, Array]:
        """Their values, and marks of those that have no finite estimate."""
        cells = cells_in_strata(self.uses[0], strata)
        return probabilities[cells], self.contexts.sums(probabilities)[cells] == 0

    def parameter_gradient(
        self, probabilities: Array, strata: Strata, log_gradient: Array | Sparse
    ) -> Array | Sparse:
        """Their derivatives, a row each, from those of the cells' log probabilities."""
        cells = cells_in_strata(self.uses[0], strata)
        return scaled_rows(log_gradient[cells], probabilities[cells])

    # For factors that depend on covariates

    def separating_terms(self, probabilities: Array) -> set[str]:
        """The terms of the covariates' formula that have an infinite coefficient."""
        return set()

    def for_new_rows(
        self, probabilities: Array, shape: Sequence[int], has_covariates: Array, design: Array
    ) -> tuple["Factor", Array]:
        """The factor and its probabilities if each new row is a covariate pattern of its own.

        `design` has the rows that `has_covariates` marks, and `shape` is that of the new table.
        """
        return self, probabilities


class FreeFactor(Factor):
    """A table with no constraint. Its M-step divides the counts by their sums."""

    @classmethod
    def joined(cls, factors: Sequence[Factor]) -> "FreeFactor":
        """Several as one, so that EM updates them in a single step."""
        contexts = Contexts.joined([factor.contexts for factor in factors])
        allowed = np.concatenate([factor.allowed for factor in factors])
        return cls(uses=(), n_given=0, contexts=contexts, allowed=allowed)

    def m_step(self, unknowns: Array, probabilities: Array, counts: Array) -> Array:
        totals = self.contexts.sums(counts)
        return self._floored(np.where(totals > 0, divide(counts, totals), probabilities))

    def design(self, support: Array, near: Array) -> Sparse:
        """An indicator of each cell but the likeliest in its context."""
        cells = np.flatnonzero(support & ~self.contexts.largest(near * support))
        entries = np.ones(len(cells)), (cells, np.arange(len(cells)))
        return sparse.csr_array(entries, shape=(len(support), len(cells)))


class FixedFactor(Factor):
    """Known probabilities, whose logs are the `offset`, such as the strata's shares."""

    @property
    def is_fixed(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        return False

    @property
    def n_unknowns(self) -> int:
        return 0

    @cached_property
    def values(self) -> Array:
        return self.contexts.softmax(np.broadcast_to(self.offset, self.allowed.shape), self.allowed)

    def nearest(self, logs: Array) -> Array:
        return logs[:0]

    def from_logs(self, logs: Array) -> Array:
        return logs

    def probabilities(self, unknowns: Array) -> Array:
        return np.broadcast_to(self.values[:, None], (len(self.values), unknowns.shape[1]))

    def weights(self, counts: Array) -> Array:
        return counts[:0]

    def m_step(self, unknowns: Array, probabilities: Array, counts: Array) -> Array:
        return unknowns

    def design(self, support: Array, near: Array) -> Array:
        return np.zeros((len(support), 0))

    def closure(self, support: Array) -> Array:
        return self.allowed


@dataclass(frozen=True, eq=False, kw_only=True)
class LoglinearFactor(Factor):
    """Log probabilities that are `matrix` θ + `offset`. The M-step is one step of Newton's method,
    which makes EM the gradient algorithm of Lange (1995)."""

    matrix: Array

    @property
    def is_symmetric(self) -> bool:
        return False

    @property
    def has_quick_m_step(self) -> bool:
        return False

    def design(self, support: Array, near: Array) -> Array:
        basis = MatrixDesign(self.matrix, self.contexts.of_cell).restrict(support).design
        return basis.matrix * support[:, None]

    def closure(self, support: Array) -> Array:
        """The facial set (Fienberg and Rinaldo 2012)."""
        cells = Margins(Strata.none((len(support),)), ((0,),))
        design = MatrixDesign(self.matrix, self.contexts.of_cell)
        return facial_set(LoglinearComponent(cells, design, self.allowed), support)

    @cached_property
    def _basis(self) -> Array:
        return self.design(self.allowed, self.allowed)

    def nearest(self, logs: Array) -> Array:
        offset = np.broadcast_to(self.offset, self.allowed.shape)[:, None]
        uniform = self.contexts.normalised(self.allowed * 1.0)
        centred = self.contexts.centred(self._basis, uniform)
        theta = np.linalg.lstsq(centred[self.allowed], (logs - offset)[self.allowed])[0]
        return self.from_logs(self._basis @ theta + offset)

    def m_step(self, unknowns: Array, probabilities: Array, counts: Array) -> Array:
        if not self._basis.size:
            return unknowns
        batches = row_batches(unknowns.shape[1], self._basis.size)
        changes = [self._newton_step(probabilities[:, own], counts[:, own]) for own in batches]
        return self.from_logs(floored_logs(unknowns) + np.hstack(changes))

    def _newton_step(self, probabilities: Array, counts: Array) -> Array:
        """The change in the log probabilities."""
        basis = self._basis
        width = int(self.contexts.widths[0])
        weighted = basis * probabilities.T[:, :, None]
        means = weighted.reshape(len(weighted), -1, width, basis.shape[1]).sum(axis=2)
        centred = basis - np.repeat(means, width, axis=1)
        expected = probabilities * self.contexts.sums(counts)
        information = (centred.mT * expected.T[:, None, :]) @ centred
        information += RIDGE * counts.sum(axis=0).max() * (basis.T @ basis) / len(basis)
        score = times(centred.mT, counts.T)
        step = np.linalg.solve(information, score[:, :, None])[:, :, 0]
        change = times(centred, step).T
        excess = np.maximum(change.max(axis=0) / LARGEST_RISE, -change.min(axis=0) / LARGEST_FALL)
        return change / np.maximum(excess, 1.0)
