"""Labels, counts, and the one place where data comes in."""

from skcat._table.align import align
from skcat._table.cells import cell_index, check_crossings, decode, list_cells
from skcat._table.data import TableData, require_complete
from skcat._table.reading.intake import as_table
from skcat._table.reading.new_rows import encode
from skcat._table.scores import check_order, check_scores, pool_ridits, variable_scores
from skcat._table.table import Table

__all__ = [
    "Table",
    "TableData",
    "align",
    "as_table",
    "cell_index",
    "check_crossings",
    "check_order",
    "check_scores",
    "decode",
    "encode",
    "list_cells",
    "pool_ridits",
    "require_complete",
    "variable_scores",
]
