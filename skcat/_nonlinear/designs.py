"""The Jacobian of a predictor as a design, and the factorisation of its information.

When most parameters belong to one layer of the table, the information is block diagonal with a
border. Block elimination (Golub and Van Loan 2013) then takes time linear in the layers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from skcat._hypothesis.loglinear.designs import Basis, Design, MatrixDesign
from skcat._numerics.linear_algebra import block_diagonal, dense, divide, padded_places, times
from skcat._typing import Array, Sparse

# With columns of length one, a smaller Cholesky pivot marks a dependent column ...
_DEPENDENT = 1e-11
# ... and a smaller entry of a null vector is rounding.
_NULL_ENTRY = 1e-8
# A block with no eigenvalue below this needs no pivoting.
_CLEAR_EIGENVALUE = 1e-8


@dataclass(frozen=True, eq=False)
class JacobianDesign(MatrixDesign):
    """A design whose columns may be dependent, with a dense information matrix."""

    def gram(self, weights: Array) -> Array | Sparse:
        """Xᵀ diag(weights) X, in the form that `root` takes."""
        return self.information(weights)

    def root(self, gram: Array | Sparse) -> Array | Sparse:
        """F with Fᵀ gram F the identity, in as many columns as `gram` has rank.

        Its rows are zero for the dependent parameters.
        """
        return _pivoted_root(gram, gram.diagonal())

    def information_root(self, weights: Array | None = None) -> Array | Sparse:
        """F with F Fᵀ a generalised inverse of the information."""
        return self.root(self.gram(np.ones(self.matrix.shape[0]) if weights is None else weights))

    def _reduce(self, support: Array, gram: Array, norms: Array) -> Basis:
        """Select columns and never mix them, so that each parameter keeps its meaning."""
        return Design._reduce(self, support, gram, norms)


class _BlockRoot(NamedTuple):
    """The root F = [[B, −B E S], [0, S]] of a bordered matrix, with B block diagonal.

    The `blocks` B are padded with zeros to one width, and `place` is each parameter's row in F.
    """

    blocks: Array
    explained: Array
    of_shared: Array
    place: Array

    @property
    def independent(self) -> Array:
        """Marks the parameters whose rows are not zero."""
        return np.append(self.blocks.any(axis=2), self.of_shared.any(axis=1))[self.place]

    def solve(self, right: Array) -> Array:
        """F Fᵀ `right`."""
        padded = np.zeros(sum(self.explained.shape))
        padded[self.place] = right
        local, shared = np.split(padded, [len(self.explained)])
        local = times(self.blocks.mT, local.reshape(self.blocks.shape[:2])).ravel()
        shared = self.of_shared @ (self.of_shared.T @ (shared - self.explained.T @ local))
        local = (local - self.explained @ shared).reshape(self.blocks.shape[:2])
        return np.append(times(self.blocks, local), shared)[self.place]

    def matrix(self) -> Sparse:
        """F, less its empty columns."""
        n_slots, n_shared = self.explained.shape
        is_used = self.blocks.any(axis=1).ravel()
        blocks = sparse.csr_array(block_diagonal(self.blocks))[:, is_used]
        coupling = self.blocks @ self.explained.reshape(*self.blocks.shape[:2], n_shared)
        border = sparse.csr_array(-coupling.reshape(n_slots, n_shared) @ self.of_shared)
        corner = sparse.csr_array(self.of_shared)
        return sparse.block_array([[blocks, border], [None, corner]], format="csr")[self.place]


@dataclass(frozen=True, eq=False, kw_only=True)
class LayeredDesign(JacobianDesign):
    """A sparse design with the layer of each row. A column is *local* if it lies in one layer."""

    layers: Array

    @cached_property
    def _layer_of_columns(self) -> Array:
        """−1 for a column that several layers share, or that is empty."""
        entries = sparse.coo_array(self.matrix)
        layers = self.layers[entries.row]
        own = np.full(self.n_params, -1)
        own[entries.col] = layers
        own[entries.col[own[entries.col] != layers]] = -1
        return own

    def gram(self, weights: Array) -> Sparse:
        return self.sparse_information(weights)

    def root(self, gram: Sparse) -> Sparse:
        return self._eliminate(gram).matrix()

    def _eliminate(self, gram: Sparse) -> _BlockRoot:
        """Each layer's block is factored alone, and then the Schur complement of the border."""
        layer_of = self._layer_of_columns
        local = np.flatnonzero(layer_of >= 0)
        shared = np.flatnonzero(layer_of < 0)
        slots, width = padded_places(layer_of[local])
        n_layers = layer_of.max() + 1
        n_slots = n_layers * width
        # The local parameters are padded to one width for each layer, and the shared ones follow.
        place = np.empty(self.n_params, dtype=np.intp)
        place[local] = slots
        place[shared] = n_slots + np.arange(len(shared))

        entries = gram.tocoo()
        rows = place[entries.row]
        columns = place[entries.col]
        in_border = columns >= n_slots
        in_blocks = ~in_border & (rows < n_slots)
        blocks = np.zeros((n_slots, width))
        blocks[rows[in_blocks], columns[in_blocks] % width] = entries.data[in_blocks]
        border = np.zeros((n_slots + len(shared), len(shared)))
        border[rows[in_border], columns[in_border] - n_slots] = entries.data[in_border]

        of_blocks = _block_roots(blocks.reshape(n_layers, width, width))
        explained = of_blocks.mT @ border[:n_slots].reshape(n_layers, width, len(shared))
        explained = explained.reshape(n_slots, len(shared))
        corner = border[n_slots:]
        of_shared = _pivoted_root(corner - explained.T @ explained, corner.diagonal())
        return _BlockRoot(of_blocks, explained, of_shared, place)

    def solver(self, weights: Array) -> Callable[[Array], Array]:
        return self._eliminate(self.gram(weights)).solve

    def covariance_root(self, weights: Array) -> Array | Sparse:
        root = self.information_root(weights)
        # A variance too large for the elimination must not pass for zero.
        return root if root.shape[1] == self.n_params else super().covariance_root(weights)

    def restrict(self, support: Array) -> Basis:
        gram = self.gram(support.astype(float))
        factors = self._eliminate(gram)
        dropped = np.flatnonzero(~factors.independent)
        if not len(dropped):
            return Basis(self, None, np.zeros((self.n_params, 0)))
        root = factors.matrix()
        null = -(root @ (root.T @ dense(gram[:, dropped])))
        norms = np.sqrt(gram.diagonal())
        null[np.abs(null) * norms[:, None] < _NULL_ENTRY * norms[dropped]] = 0.0
        null[dropped, np.arange(len(dropped))] = 1.0
        kept = np.flatnonzero(factors.independent)
        lift = sparse.eye_array(self.n_params, format="csc")[:, kept]
        return Basis(self.select(kept), lift, null / np.abs(null).max(axis=0))

    def project(self, weights: Array, values: Array) -> Array:
        return self.solver(weights)(self.totals(weights * values))


def _pivoted_root(gram: Array, squared_norms: Array) -> Array:
    """`JacobianDesign.root` by Cholesky's method with pivoting (Higham 1990)."""
    scale = divide(1.0, np.sqrt(squared_norms.clip(0.0)))
    scaled = gram * np.outer(scale, scale)
    if scaled.diagonal().max(initial=0.0) <= _DEPENDENT:
        return np.zeros((len(scale), 0))
    factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=_DEPENDENT)
    root = np.zeros((len(scale), rank))
    root[pivots[:rank] - 1] = np.triu(linalg.lapack.dtrtri(factor[:rank, :rank])[0])
    return root * scale[:, None]


def _block_roots(blocks: Array) -> Array:
    """The root of each block, padded with zeros. Those of clearly full rank are found together."""
    squared_norms = np.diagonal(blocks, axis1=1, axis2=2)
    scale = divide(1.0, np.sqrt(squared_norms.clip(0.0)))[:, :, None]
    scaled = blocks * scale * scale.mT + np.eye(blocks.shape[1]) * (scale == 0)
    is_clear = np.linalg.eigvalsh(scaled).min(axis=1, initial=1.0) > _CLEAR_EIGENVALUE
    roots = np.zeros(blocks.shape)
    roots[is_clear] = np.triu(np.linalg.inv(np.linalg.cholesky(scaled[is_clear]).mT))
    roots *= scale
    for layer in np.flatnonzero(~is_clear):
        root = _pivoted_root(blocks[layer], squared_norms[layer])
        roots[layer, :, : root.shape[1]] = root
    return roots
