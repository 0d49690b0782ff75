"""The information that data carry on the cells of a listed table."""

from typing import NamedTuple

from skcat._cells.margins import Margins
from skcat._typing import Array, Sparse


class Information(NamedTuple):
    """diag(diagonal) + rowsᵀ rows: the precision of an estimate of the expected counts."""

    diagonal: Array
    rows: Sparse | None = None

    def on(self, source: Margins, target: Margins) -> "Information":
        """The same, for another order or selection of the cells listed in `source`."""
        pick = source.selection(target)
        return Information(self.diagonal @ pick, None if self.rows is None else self.rows @ pick)

    def times(self, vector: Array) -> Array:
        product = self.diagonal * vector
        return product if self.rows is None else product + self.rows.T @ (self.rows @ vector)
