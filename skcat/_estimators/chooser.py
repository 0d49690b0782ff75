"""A search for a model, which can stand in a model's place inside the imputer or the classifier."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import pandas as pd

from skcat._estimators.base import ConstraintFitter
from skcat._table import TableData

Wrap = Callable[[ConstraintFitter], ConstraintFitter]


class Chooser(ABC):
    @abstractmethod
    def _template(self) -> ConstraintFitter:
        """A model with every setting that the chosen one will have."""

    @abstractmethod
    def _choose(self, data: TableData, wrap: Wrap) -> tuple[ConstraintFitter, pd.DataFrame]:
        """The chosen model, unfitted, and the path to it. Each candidate is judged in `wrap`."""


def template_of(model: object) -> object:
    """The model itself, or one with the settings of whichever a search will choose."""
    return model._template() if isinstance(model, Chooser) else model
