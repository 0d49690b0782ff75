"""A hypothesis's blocks, compiled into equations h(f) = Gβ on a vector of features.

The features f are the cells of the margins that the blocks use. Everything is held in batches,
one a stratum. Strata that a block pools or contrasts with each other share a batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from skcat._cells.counts import cell_keys
from skcat._cells.distribution import Distribution
from skcat._cells.margins import Margins
from skcat._cells.moments.margin import crossed, margin_size
from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block
from skcat._hypothesis.compiled.equations import (
    AppliedFunction,
    CellSumMask,
    Equations,
    Inequalities,
    batch_sorting,
    split_mask,
)
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._limits import CONSTRAINTS, MATRIX_ENTRIES
from skcat._numerics.linear_algebra import block_diagonal, compact, diagonal_blocks, times
from skcat._typing import Array, Axes, Sparse
from skcat.measures._functions import Affine, Function

_FEWER_MARGINS = "Use fewer or smaller margins, or merge categories."


@dataclass(frozen=True, eq=False)
class Constraints:
    """Every block's equations, followed by the `n_totals` that fix the strata's totals.

    The features are the cells of `margins`, multiplied by `transform` if there is one.
    """

    margins: Margins
    transform: Sparse | None
    blocks: tuple[Equations, ...]
    n_totals: int

    @property
    def n_batches(self) -> int:
        return len(self.margins.strata)

    @property
    def width(self) -> int:
        """The number of features in a batch."""
        if self.transform is None:
            return self.margins.width
        return self.transform.shape[0] // self.n_batches

    @cached_property
    def without_moments(self) -> "Constraints":
        """The same equations and features, with any moments taken from the margins of pairs."""
        if not self.margins.has_moments:
            return self
        margins, matrix = self.margins.without_moments
        return replace(self, margins=margins, transform=self.to_features(matrix))

    @cached_property
    def is_linear(self) -> bool:
        return all(part.function.is_linear for block in self.blocks for part in block.parts)

    @cached_property
    def shared(self) -> Array:
        """G in batches. Its columns are orthonormal."""
        bases = [block.split.shared for block in self.blocks]
        if not any(basis.shape[2] for basis in bases):
            return self._stack(bases, 0)
        sizes = np.cumsum([(0, 0), *(basis.shape[1:] for basis in bases)], axis=0)
        shared = np.zeros((self.n_batches, *sizes[-1]))
        for basis, (top, left), (bottom, right) in zip(bases, sizes, sizes[1:], strict=False):
            shared[:, top:bottom, left:right] = basis
        return shared

    @cached_property
    def one_sided(self) -> Array:
        """Marks the rows of h that need only be non-negative, in batches."""
        marks = [np.full(b.split.complement.shape[::2], b.one_sided) for b in self.blocks]
        return self._stack(marks) > 0

    @property
    def most_df(self) -> int:
        """The degrees of freedom if no equation is redundant."""
        n_rows = sum(int(block.split.complement.any(axis=1).sum()) for block in self.blocks)
        return n_rows - self.shared.shape[2] - self.n_totals

    def to_features(self, on_margins: Array | Sparse) -> Array | Sparse:
        return on_margins if self.transform is None else self.transform @ on_margins

    def features(self, fitted: Distribution) -> Array:
        return self.to_features(fitted.margins(self.margins))

    def moments(self, fitted: Distribution) -> Array:
        """The features' covariance under Poisson sampling, in batches."""
        moments = self.to_features(self.to_features(fitted.moments(self.margins, self.margins)).T)
        return diagonal_blocks(moments, self.n_batches)

    def forms(self, slopes: Array) -> Array | Sparse:
        """Batched linear functions of the features, as one matrix on the margins' cells."""
        forms = block_diagonal(slopes)
        return forms if self.transform is None else compact(forms @ self.transform)

    def unshared(self, values: Array) -> Array:
        """The residuals of batched columns after regression on G."""
        if not self.shared.size:
            return values
        shared = self.shared.reshape(-1, self.shared.shape[2])
        flat = values.reshape(len(shared), values.size // len(shared))
        return (flat - shared @ (shared.T @ flat)).reshape(values.shape)

    def _stack(self, arrays: list[Array], *trailing: int) -> Array:
        return np.concatenate([np.zeros((self.n_batches, 0, *trailing)), *arrays], axis=1)

    def violation(self, features: Array) -> Array:
        """h − Gβ at the best β, in batches."""
        values = [block.values(features).reshape(self.n_batches, -1) for block in self.blocks]
        with np.errstate(invalid="ignore"):
            pairs = zip(self.blocks, values, strict=True)
            return self.unshared(self._stack([times(b.split.complement.mT, v) for b, v in pairs]))

    def jacobian(self, features: Array) -> tuple[Array, Array]:
        """∂h/∂f in batches, and the squared size of the terms that each entry sums."""
        slopes = []
        sizes = []
        for block in self.blocks:
            jacobian = block.jacobian(features)
            complement = block.split.complement.mT
            slopes.append(complement @ jacobian)
            sizes.append(complement**2 @ jacobian**2)
        return self._stack(slopes, self.width), self._stack(sizes, self.width)

    def curvature(self, features: Array, multipliers: Array) -> Array:
        """The Hessian of multipliersᵀh in batches."""
        total = np.zeros((len(features), self.width))
        for block in self.blocks:
            complement = block.split.complement
            own, multipliers = np.hsplit(multipliers, [complement.shape[2]])
            block.add_curvature(total, features, times(complement, own).ravel())
        return total.reshape(self.n_batches, self.width, self.width)

    # Logarithms of empty margins. Each method combines the blocks' methods of that name.

    def _by_block(self, cell_sums: CellSumMask) -> Iterator[tuple[Equations, CellSumMask]]:
        shares = split_mask(cell_sums, [block.n_cell_sums for block in self.blocks])
        return zip(self.blocks, shares, strict=True)

    def zero_cell_sums(self, features: Array) -> CellSumMask:
        flags = [block.zero_cell_sums(features) for block in self.blocks]
        return np.concatenate([np.zeros(0, dtype=bool), *flags])

    def can_vanish(self, cell_sums: CellSumMask) -> CellSumMask:
        if not cell_sums.any():
            return cell_sums
        return np.concatenate([block.can_vanish(own) for block, own in self._by_block(cell_sums)])

    def without(self, cell_sums: CellSumMask) -> "Constraints":
        if not cell_sums.any():
            return self
        blocks = tuple(block.without(own) for block, own in self._by_block(cell_sums))
        return replace(self, blocks=blocks)

    def at_boundary(self, features: Array) -> "Constraints":
        """The equations that still bind at an estimate with these features."""
        return self.without(self.zero_cell_sums(features))

    def raising(self, cell_sums: CellSumMask, features: Array) -> Array:
        """Marks the features, zero at `features`, whose growth would lift some of `cell_sums`."""
        raises_some = [block.raising(own, features) for block, own in self._by_block(cell_sums)]
        return np.any(raises_some, axis=0) & (features == 0)


def one_sided_rows(constraints: Constraints | None) -> Array:
    """`Constraints.one_sided` as one vector, which is empty if there are no constraints."""
    return np.zeros(0, dtype=bool) if constraints is None else constraints.one_sided.ravel()


_compiled: WeakKeyDictionary[Hypothesis, Constraints] = WeakKeyDictionary()


def constraints_of(hypothesis: Hypothesis) -> Constraints:
    """The compiled constraints, which are kept with the hypothesis so that refits reuse them."""
    if hypothesis not in _compiled:
        constraints = _compile(hypothesis)
        if len(hypothesis.zeros):
            constraints = constraints.at_boundary(constraints.features(hypothesis.uniform_table))
        _compiled[hypothesis] = constraints
    return _compiled[hypothesis]


@lru_cache(maxsize=8)
def _fixed_totals(n_strata: int) -> Block:
    """In each stratum, the probabilities sum to one."""
    no_design = sparse.csc_array((n_strata, 0))
    return Block(((),), (Affine(np.ones((1, 1))),), no_design, np.ones(n_strata))


def _compile(hypothesis: Hypothesis) -> Constraints:
    strata = hypothesis.strata
    blocks = list(hypothesis.blocks)
    if not hypothesis.poisson:
        blocks.append(_fixed_totals(len(strata)))
    layout = _FeatureLayout(hypothesis, blocks)
    equations = tuple(layout.equations(block) for block in blocks)
    n_batches = len(layout.margins.strata)
    height = sum(max(len(block.offset), block.n_values) for block in blocks) // n_batches
    CONSTRAINTS.check(max(height, layout.width), "This model", _FEWER_MARGINS)
    MATRIX_ENTRIES.check(n_batches * layout.width**2, "This model", _FEWER_MARGINS)
    n_totals = 0 if hypothesis.poisson else len(strata)
    return Constraints(layout.margins, layout.transform, equations, n_totals)


class _FeatureLayout:
    """Gives each distinct margin its place among the features."""

    def __init__(self, hypothesis: Hypothesis, blocks: list[Block]) -> None:
        self._hypothesis = hypothesis
        strata = hypothesis.strata
        batch_axes = _batch_axes(strata, blocks)
        # Within a batch, each margin is crossed with the other variables of the strata.
        self._inner_axes = tuple(axis for axis in strata.axes if axis not in batch_axes)
        batches = strata
        self._batch_of = np.arange(len(strata))
        self._inner_keys: Array | int = 0
        if self._inner_axes:
            codes = strata.cell_codes((), np.arange(len(strata)))
            batches = Strata.of(strata.shape, batch_axes, codes)
            self._batch_of = batches.locate(codes)
            self._inner_keys = cell_keys(codes, strata.shape, self._inner_axes)
        # The total is always there, so that there is a feature even with no block.
        sources: dict[tuple[tuple[Axes, ...], int], Sparse | None] = {(((),), id(None)): None}
        for block in blocks:
            for margins in block.arguments:
                sources[self._source(block, margins)] = block.matrix
        self.margins = Margins(batches, tuple(axes for margins, _ in sources for axes in margins))
        sizes = [
            margin_size(strata.shape, margins[0]) if matrix is None else matrix.shape[0]
            for (margins, _), matrix in sources.items()
        ]
        self.width = sum(sizes)
        CONSTRAINTS.check(self.width, "This model", _FEWER_MARGINS)
        self._starts = dict(zip(sources, np.cumsum([0, *sizes]), strict=False))
        self.transform = None
        if any(matrix is not None for matrix in sources.values()):
            pairs = zip(sizes, sources.values(), strict=True)
            matrices = [sparse.eye_array(size) if m is None else m for size, m in pairs]
            self.transform = sparse.csr_array(sparse.block_diag(matrices))

    def _source(self, block: Block, margins: tuple[Axes, ...]) -> tuple[tuple[Axes, ...], int]:
        leading = () if block.pooled else self._inner_axes
        return tuple(crossed(leading, axes) for axes in margins), id(block.matrix)

    def equations(self, block: Block) -> Equations:
        strata = self._hypothesis.strata
        totals = self._hypothesis.totals
        totals = totals.sum(keepdims=True) if block.pooled else totals
        scale = np.ones((len(totals), 1)) if block.on_counts else 1 / totals[:, None]
        stratum = np.arange(len(totals))[:, None]
        height = block.n_values // len(totals)
        row = 0
        uses: dict[Function, list[tuple[Array, Array, Array]]] = {}
        for margins, function in zip(block.arguments, block.functions, strict=True):
            size = margin_size(strata.shape, margins[0])
            size = size if block.matrix is None else block.matrix.shape[0]
            first = 0 * stratum
            if not block.pooled:
                first = (self._batch_of * self.width + self._inner_keys * size)[:, None]
            features = first + self._starts[self._source(block, margins)] + np.arange(size)
            rows = stratum * height + row + np.arange(function.size)
            uses.setdefault(function, []).append((features, rows, scale))
            row += function.size
        parts = tuple(
            AppliedFunction(function, *map(np.concatenate, zip(*arrays, strict=True)))
            for function, arrays in uses.items()
        )
        kind = Equations if block.lower is None else Inequalities
        design = block.design if block.lower is None else block.design[:, :0]
        offset = block.offset if block.lower is None else block.lower
        n_batches = len(self.margins.strata)
        if n_batches == 1 or (block.contrasts is None and not self._inner_axes):
            return kind(parts, design, offset, n_batches, block.contrasts)
        sorting = batch_sorting(self._batch_of[_stratum_of_rows(block, len(strata))], n_batches)
        contrasts = sorting if block.contrasts is None else sorting @ block.contrasts
        design = sparse.csc_array(sorting @ design)
        return kind(parts, design, sorting @ offset, n_batches, contrasts)


def _stratum_of_rows(block: Block, n_strata: int) -> Array:
    """The stratum of each of a block's equations, or one of those that it contrasts."""
    values = np.arange(block.n_values)
    if block.contrasts is not None:
        contrasts = sparse.csr_array(block.contrasts)
        values = contrasts.indices[contrasts.indptr[:-1]]
    return values // (block.n_values // n_strata)


def _batch_axes(strata: Strata, blocks: list[Block]) -> Axes:
    """The variables of the strata whose categories can be in separate batches."""
    if any(block.pooled for block in blocks):
        return ()
    if all(block.contrasts is None for block in blocks):
        return strata.axes
    if any(block.listed_margins != block.margins for block in blocks):
        return ()
    # With contrasts, batches share no equation and no parameter.
    is_separate = np.ones(len(strata.axes), dtype=bool)
    for block in blocks:
        of_rows = strata.codes[_stratum_of_rows(block, len(strata))]
        design = sparse.csc_array(block.design)
        first_rows = design.indices[np.repeat(design.indptr[:-1], np.diff(design.indptr))]
        is_separate &= (of_rows[design.indices] == of_rows[first_rows]).all(axis=0)
        if block.contrasts is not None:
            rows, values = block.contrasts.nonzero()
            of_values = strata.codes[values // (block.n_values // len(strata))]
            is_separate &= (of_values == of_rows[rows]).all(axis=0)
    return tuple(compress(strata.axes, is_separate))
