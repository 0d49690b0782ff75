"""Symmetry of a square table, and the models that relax it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from skcat._cells.distribution import possible_cells
from skcat._cells.margins import Margins
from skcat._checks import check_choice
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts.symmetry_kinds import KINDS, SquareCells
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._inference.statement import Labels, Statement
from skcat._table import TableData, check_crossings
from skcat._typing import Axes

SymmetryName = Literal[
    "symmetry",
    "conditional",
    "diagonals",
    "linear_diagonals",
    "another_linear_diagonals",
    "two_ratios",
    "quasi_symmetry",
    "quasi_independence",
]


@dataclass(repr=False, eq=False)
class SymmetryFamily(ConstraintFitter):
    """Models for m_ij against m_ji, where the variables have the same categories.

    The parameters are the asymmetry's alone, logged, and positive where more falls above the
    diagonal. Each stratum has its own.

    Parameters
    ----------
    kind : str, default="symmetry"
        For i < j, with d = j − i and I categories, log(m_ij / m_ji) is:

        - ``"symmetry"``: 0
        - ``"conditional"``: one constant
        - ``"diagonals"``: a constant for each d
        - ``"linear_diagonals"``: a slope times the difference of the scores
        - ``"another_linear_diagonals"``: a slope times I − d
        - ``"two_ratios"``: a constant plus a slope times d − 1
        - ``"quasi_symmetry"``: θ_j − θ_i

        ``"quasi_independence"`` is independence off the diagonal, and its parameters are the
        diagonal's. ``"symmetry"`` and ``"quasi_symmetry"`` take any number of variables.
    **shared
        The keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import SymmetryFamily
    >>> from skcat.datasets import load_mobility
    >>> results = SymmetryFamily("quasi_symmetry").fit(load_mobility()).results_
    >>> round(results.deviance, 4), results.df_resid
    (4.6641, 6)
    """

    kind: SymmetryName = "symmetry"

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        check_choice("kind", self.kind, list(KINDS))
        axes = tuple(axis for axis in range(len(data.names)) if axis not in strata)
        if len(axes) < 2 or (len(axes) > 2 and not KINDS[self.kind].takes_many):
            wanted = "two or more" if KINDS[self.kind].takes_many else "exactly two"
            raise ValueError(
                f"kind={self.kind!r} needs {wanted} variables besides the strata, and the table "
                f"has {len(axes)}: {', '.join(str(data.names[axis]) for axis in axes[:10])}."
            )
        check_crossings(data, [range(len(data.names))])
        return [axes]

    def _state(self, study: Study) -> Statement:
        kind = KINDS[self.kind]
        space = Margins.whole(study.strata)
        n_strata = len(study.strata)
        codes = space.cell_codes(np.arange(space.width))
        square = SquareCells(study, codes[:, list(space.axes[0])])
        columns, names = kind.columns(square)
        groups = kind.groups(square)
        matrix = columns
        if n_strata > 1:
            matrix = sparse.kron(sparse.eye_array(n_strata), columns)
            groups = (groups + (groups.max() + 1) * np.arange(n_strata)[:, None]).ravel()
        allowed = possible_cells(space, study.data.zeros)
        component = LoglinearComponent(space, MatrixDesign.of(matrix, groups), allowed)
        labels = Labels.of([prefix + name for prefix in study.stratum_names() for name in names])
        places = [s * columns.shape[1] + j for s in range(n_strata) for j in range(len(names))]
        variables = [study.name(axis) for axis in space.axes[0]]
        roles = f"rows are {variables[0]} and columns {variables[-1]}"
        roles = roles if len(variables) == 2 else ", ".join(variables)
        logged = " The parameters are logarithms." if names else ""
        description = f"{kind.words} ({roles}){study.within_strata}.{logged}"
        hypothesis = replace(study.saturated, joint=component)
        return Statement(hypothesis, description, labels._replace(places=places))
