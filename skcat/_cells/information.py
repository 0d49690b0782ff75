"""The information that data carry on the cells of a listed table."""

from typing import NamedTuple

from skcat._typing import Array, Sparse


class Information(NamedTuple):
    """diag(diagonal) + rowsᵀ rows: the precision of an estimate of the expected counts."""

    diagonal: Array
    rows: Sparse | None = None

    def times(self, vector: Array) -> Array:
        product = self.diagonal * vector
        return product if self.rows is None else product + self.rows.T @ (self.rows @ vector)
