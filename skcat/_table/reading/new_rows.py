"""Rows to score or predict, coded as the fitted table is, with the labels that it lacks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from skcat._table.data import TableData
from skcat._table.labels import positions
from skcat._table.reading.columns import Column
from skcat._table.rows import UNKNOWN, recode, stack
from skcat._table.scores import has_score
from skcat._typing import Array


@dataclass(frozen=True, eq=False)
class NewRows:
    """`columns` are as read. In `codes` a gap is -1, and a label that the table lacks is -2."""

    columns: Sequence[Column]
    codes: Array
    weights: Array

    def widened(self, data: TableData, axes: Iterable[int], scores: Any) -> tuple[TableData, Array]:
        """`data` with those new labels of `axes` that have scores, and the rows' codes in it.

        `data` is the table of these rows, or has further variables after theirs.
        """
        labels, codes = list(data.labels), list(self.codes.T)
        for axis in set(axes).intersection(range(len(codes))):
            column = self.columns[axis]
            pairs = zip(column.labels, positions(column.labels, labels[axis]), strict=True)
            new = [label for label, place in pairs if place == UNKNOWN]
            labels[axis] += tuple(filter(has_score(data, axis, scores), new))
            codes[axis] = recode(column.codes, positions(column.labels, labels[axis]))
        if tuple(labels) == data.labels:
            return data, self.codes
        wide = replace(data, labels=tuple(labels))
        return wide, stack(codes, wide.shape)
