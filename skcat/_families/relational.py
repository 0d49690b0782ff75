"""Relational models: loglinear models on any set of cells, with or without an overall effect."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts.user_matrices import (
    CELL_ORDER,
    CellList,
    as_matrix,
    as_numbers,
    as_vector,
    design_labels,
)
from skcat._inference.statement import Labels, Statement
from skcat._limits import FACTORED_PARAMETERS
from skcat._numerics.linear_algebra import TINY, split_space
from skcat._typing import Array

# A smaller singular value of the scaled contrasts marks a dependent one.
_DEPENDENT = 1e-10
# The contrasts must meet their values to this tolerance.
_MET = 1e-8
# A smaller entry of a null vector is rounding error.
_ZERO = 1e-14
# A shorter contrast would make its value overflow.
_SHORTEST = 1e-100


@dataclass(repr=False, eq=False)
class RelationalModel(ConstraintFitter):
    """log p = design β, or contrasts log p = value (Ghoreishi and Meshkani 2013).

    The probabilities p sum to one in each stratum; under Poisson sampling they are expected
    counts. Without an overall effect the two sampling schemes give different fits.

    Parameters
    ----------
    design : matrix, optional
        A row for each cell, with the last variable changing fastest and structural zeros left
        out.
    contrasts : matrix, optional
        In place of a design: a column for each cell. Its rows need not sum to zero.
    value : float or array, default=0.0
        What the contrasts equal.
    **shared
        The keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import RelationalModel
    >>> from skcat.datasets import load_calves
    >>> model = RelationalModel(contrasts=[1, -2, 2]).fit(load_calves())
    >>> model.results_.fittedvalues.round(2).tolist()
    [38.07, 38.99, 78.94]
    """

    design: Any = None
    _: KW_ONLY
    contrasts: Any = None
    value: Any = 0.0

    def _state(self, study: Study) -> Statement:
        cells = CellList(study.data)
        hypothesis = study.saturated
        if (self.design is None) == (self.contrasts is None):
            raise ValueError("A RelationalModel needs a design or contrasts, and not both.")
        logs = "log expected counts" if hypothesis.poisson else "log probabilities"
        if self.design is None:
            matrix, offset = _solve_contrasts(self.contrasts, self.value, cells.size)
            labels = Labels.of()
            description = f"The given contrasts of the {logs} have the given values."
        elif as_numbers(self.value, "value").any():
            raise ValueError("value is what contrasts equal, so it has no meaning with a design.")
        else:
            matrix = as_matrix(self.design, "design", cells.size, CELL_ORDER, axis=0)
            offset = np.zeros(cells.size)
            labels = design_labels(self.design, matrix.shape[1])
            description = f"The {logs} follow the given design."
        if not hypothesis.poisson:
            offset += np.append(np.log(hypothesis.totals), 0.0)[study.strata.locate(cells.codes)]
        joint = cells.component(matrix, offset)
        return Statement(replace(hypothesis, joint=joint), description, labels)


def _solve_contrasts(contrasts: Any, value: Any, n_cells: int) -> tuple[Array, Array]:
    """A design and an offset that span the solutions."""
    FACTORED_PARAMETERS.check(
        n_cells, "A model given by contrasts", "Give a design in their place."
    )
    matrix = as_matrix(contrasts, "contrasts", n_cells, CELL_ORDER, axis=1).toarray()
    values = as_vector(value, "value", len(matrix), "contrasts")
    lengths = np.maximum(np.linalg.norm(matrix, axis=1), TINY)
    _, inverse, null = split_space(matrix / lengths[:, None], _DEPENDENT)
    offset = inverse @ np.where(matrix.any(axis=1), values / np.maximum(lengths, _SHORTEST), 0.0)
    if len(unmet := np.flatnonzero(np.abs(matrix @ offset - values) > _MET * (1 + np.abs(values)))):
        raise ValueError(
            f"The contrasts contradict each other: rows {unmet.tolist()} cannot all hold."
        )
    return np.where(np.abs(null) < _ZERO, 0.0, null), offset
