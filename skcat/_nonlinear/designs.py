"""The Jacobian of a predictor as a design, and the factorisation of its information.

When most parameters belong to one layer of the table, the information is block diagonal with a
border. Block elimination (Golub and Van Loan 2013) then takes time linear in the layers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from skcat._hypothesis.loglinear.designs import Basis, MatrixDesign
from skcat._numerics.linear_algebra import dense, divide, padded_places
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

    def root(self, gram: Sparse, only: Array | None = None) -> Sparse:
        """Each layer's block is factored alone, and then the Schur complement of the border.

        With a mask, `only` those parameters are taken.
        """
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
        values = (
            entries.data if only is None else entries.data * (only[entries.row] & only[entries.col])
        )
        rows = place[entries.row]
        columns = place[entries.col]
        in_border = columns >= n_slots
        in_blocks = ~in_border & (rows < n_slots)
        blocks = np.zeros((n_layers, width, width))
        blocks.reshape(n_slots, width)[rows[in_blocks], columns[in_blocks] % width] = values[
            in_blocks
        ]
        border = np.zeros((n_slots + len(shared), len(shared)))
        border[rows[in_border], columns[in_border] - n_slots] = values[in_border]

        of_blocks = _block_roots(blocks)
        explained = of_blocks.mT @ border[:n_slots].reshape(n_layers, width, len(shared))
        corner = border[n_slots:]
        stacked = explained.reshape(n_slots, len(shared))
        of_shared = _pivoted_root(corner - stacked.T @ stacked, corner.diagonal())
        coupling = (of_blocks @ explained).reshape(n_slots, len(shared)) @ of_shared
        return _bordered(of_blocks, np.vstack([-coupling, of_shared]))[place]

    def restrict(self, support: Array) -> Basis:
        gram = self.gram(support.astype(float))
        root = self.root(gram)
        is_kept = _independent_parameters(root)
        dropped = np.flatnonzero(~is_kept)
        if not len(dropped):
            return Basis(self, None, np.zeros((self.n_params, 0)))
        null = -(root @ (root.T @ dense(gram[:, dropped])))
        norms = np.sqrt(gram.diagonal())
        null[np.abs(null) * norms[:, None] < _NULL_ENTRY * norms[dropped]] = 0.0
        null[dropped, np.arange(len(dropped))] = 1.0
        kept = np.flatnonzero(is_kept)
        lift = sparse.eye_array(self.n_params, format="csc")[:, kept]
        return Basis(self.select(kept), lift, null / np.abs(null).max(axis=0))

    def project(self, weights: Array, values: Array) -> Array:
        root = self.information_root(weights)
        return root @ (root.T @ self.totals(weights * values))

    def newton_step(self, information: Sparse, curvature: Sparse, score: Array) -> Array:
        """Newton's step where the Hessian is definite, and elsewhere that of Fisher scoring."""
        root = self.root(information)
        of_hessian = self.root(information - curvature, only=_independent_parameters(root))
        if of_hessian.shape == root.shape:
            root = of_hessian
        return root @ (root.T @ score)


def _independent_parameters(root: Sparse) -> Array:
    """Marks the rows of a sparse root that are not empty."""
    return np.diff(root.indptr) > 0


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


def _bordered(blocks: Array, border: Array) -> Sparse:
    """The block diagonal matrix of `blocks` less its empty columns, with `border` at its right."""
    _, width, _ = blocks.shape
    is_used = blocks.any(axis=1).ravel()
    n_used = int(is_used.sum())
    layers, rows, columns = np.nonzero(blocks)
    border_rows, border_columns = np.nonzero(border)
    values = np.append(blocks[layers, rows, columns], border[border_rows, border_columns])
    rows = np.append(layers * width + rows, border_rows)
    columns = np.append(np.cumsum(is_used)[layers * width + columns] - 1, n_used + border_columns)
    return sparse.csr_array((values, (rows, columns)), (len(border), n_used + border.shape[1]))
