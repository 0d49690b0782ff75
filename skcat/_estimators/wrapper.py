"""The base of the models that are made of other models."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.options import Options, merge_options
from skcat._table import TableData
from skcat._typing import Axes


@dataclass(kw_only=True, repr=False, eq=False)
class Wrapper(ConstraintFitter):
    """A model made of others. Its shared parameters default to None, for the parts' value."""

    sampling: Any = None
    method: Any = None
    solver: Any = None
    smoothing: Any = None
    tol: Any = None
    max_iter: Any = None
    n_init: Any = None
    verbose: Any = None

    def _parts(self) -> list[ConstraintFitter]:
        raise NotImplementedError

    def _options(self) -> Options:
        return merge_options(self, [part._options() for part in self._parts()])

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        return [group for part in self._parts() for group in part._compared(data, strata)]

    def _explains_gaps(self) -> bool:
        return any(part._explains_gaps() for part in self._parts())

    def _count_column(self) -> Hashable | None:
        columns = {part._count_column() for part in self._parts()} - {None}
        if len(columns) > 1:
            raise ValueError(f"The parts take their counts from different columns: {columns}.")
        return next(iter(columns), None)
