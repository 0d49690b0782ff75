"""The bases of the meta-estimators: models made of other models, and searches for a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.options import Options, merge_options
from skcat._table import TableData
from skcat._typing import Axes, MethodName, Sampling, SolverName


@dataclass(kw_only=True, repr=False, eq=False)
class Wrapper(ConstraintFitter):
    """A model made of others. Its shared parameters default to None, for the parts' value."""

    sampling: Sampling | None = None  # type: ignore[assignment]
    method: MethodName | None = None  # type: ignore[assignment]
    solver: SolverName | None = None  # type: ignore[assignment]
    smoothing: float | None = None  # type: ignore[assignment]
    tol: float | None = None  # type: ignore[assignment]
    max_iter: int | None = None  # type: ignore[assignment]
    n_init: int | None = None  # type: ignore[assignment]
    verbose: int | None = None  # type: ignore[assignment]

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


Wrap = Callable[[ConstraintFitter], ConstraintFitter]


class ModelSearch(ABC):
    """A search, which can stand in a model's place inside the imputer or the classifier."""

    @abstractmethod
    def _template(self) -> ConstraintFitter:
        """A model with every setting that the chosen one will have."""

    @abstractmethod
    def _choose(self, data: TableData, wrap: Wrap) -> tuple[ConstraintFitter, pd.DataFrame]:
        """The chosen model, unfitted, and the path to it. Each candidate is judged in `wrap`."""


def template_of(model: object) -> object:
    """The model itself, or one with the settings of whichever a search will choose."""
    return model._template() if isinstance(model, ModelSearch) else model
