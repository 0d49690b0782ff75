"""Generalized loglinear models: C log(A p) = design β + offset."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts.marginal_statement import compared_in, stack_measure, state_marginal
from skcat._families.parts.user_matrices import (
    CELL_ORDER,
    CellList,
    as_matrix,
    as_vector,
    design_labels,
)
from skcat._hypothesis.block import Block
from skcat._inference.statement import Statement
from skcat._limits import CONSTRAINTS
from skcat._table import TableData
from skcat._typing import Array, Axes, Coding, Sparse
from skcat.measures._binding import MeasureLike
from skcat.measures._functions import Affine, LogContrast
from skcat.measures._margins import MeasureSpec
from skcat.measures._measure import Components, MarginInfo, Measure


@dataclass(repr=False, eq=False)
class GeneralizedLoglinear(ConstraintFitter):
    """C log(A p) = design β + offset (Lang 1996), from named logits or from matrices.

    A logit model is the case of one margin, with the predictors as `strata`. The probabilities
    p sum to one in each stratum; under Poisson sampling they are expected counts.

    Parameters
    ----------
    margins : list or "pairs", optional
        Variables, or tuples of them. By default each variable in turn, or the table's pair for
        odds ratios.
    measure : str or measure, default="logits"
        Any kind of logits or log odds ratios, or ``"log_probabilities"``.
    formula, covariates, coding
        As for `MarginalModel`.
    C, A : matrix, optional
        In place of margins, measure and formula. A has a column for each cell, with the last
        variable changing fastest and structural zeros left out. If only one is given, the other
        is the identity.
    design : matrix, optional
        A row for each row of C, or for each stacked value of the measure. With C or A and no
        design, the left-hand side is fixed at `offset`.
    offset : float or array, optional
        Added to the linear predictor.
    **shared
        The keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import GeneralizedLoglinear
    >>> from skcat.datasets import load_framingham
    >>> model = GeneralizedLoglinear(["disease"], formula="linear(pressure)", strata=["pressure"])
    >>> model.fit(load_framingham()).results_.params.round(4).to_dict()
    {'Intercept': -6.082, 'linear(pressure)': 0.0243}
    """

    margins: Any = None
    _: KW_ONLY
    measure: MeasureLike = "logits"
    formula: str | None = None
    covariates: Any = None
    coding: Coding = "dummy"
    C: Any = None
    A: Any = None
    design: Any = None
    offset: Any = None

    @property
    def _has_matrices(self) -> bool:
        return self.C is not None or self.A is not None

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        return () if self._has_matrices else compared_in(data, strata, self.margins, self.measure)

    def _state(self, study: Study) -> Statement:
        if self._has_matrices:
            named = (self.margins, self.formula, self.covariates)
            if any(value is not None for value in named) or self.measure != "logits":
                raise ValueError(
                    "C and A take the place of margins, measure, formula and covariates."
                )
            return _from_matrices(study, self.C, self.A, self.design, self.offset)
        stack = stack_measure(study, self.margins, self.measure)
        if not isinstance(stack.bounds[0].function, LogContrast):
            raise ValueError(
                f"{stack.measure.name} is not of the form C log(A p). Use MarginalModel for it."
            )
        return state_marginal(
            stack, "identity", self.formula, self.covariates, self.coding, self.design, self.offset
        )


class _MatrixMeasure(Measure):
    """C log(A p) as a measure of the whole table, so that results can report it."""

    takes_counts = True
    contrasts: Array
    sums: Sparse

    def __init__(self, contrasts: Array, sums: Sparse) -> None:
        self._set(contrasts=contrasts, sums=sums)

    @property
    def name(self) -> str:
        return "C log(A p)"

    def _build(self, margin: MarginInfo) -> Components:
        margin.check_size(self.sums.shape[0])
        function = LogContrast(self.contrasts, Affine(self.sums.toarray()))
        return Components(function, list(range(function.size)))


def _from_matrices(study: Study, C: Any, A: Any, design: Any, offset: Any) -> Statement:
    cells = CellList(study.data)
    hypothesis = study.saturated
    if A is None:
        sums = sparse.eye_array(cells.size, format="csr")
    else:
        sums = as_matrix(A, "A", cells.size, CELL_ORDER, axis=1)
    if len(bad := np.flatnonzero((abs(sums).sum(axis=1) == 0) | ((sums < 0).sum(axis=1) > 0))):
        raise ValueError(
            f"Row {bad[0]} of A must be non-negative and not all zero: its sum is logged."
        )
    n_sums = sums.shape[0]
    CONSTRAINTS.check(n_sums, "A model given by matrices", "Use named logits and a formula.")
    if C is None:
        contrasts = np.eye(n_sums)
    else:
        contrasts = as_matrix(C, "C", n_sums, "rows of A", axis=1).toarray()
    height = len(contrasts)
    if design is None:
        matrix = sparse.csr_array((height, 0))
    else:
        matrix = as_matrix(design, "design", height, "rows of C", axis=0)
    if not hypothesis.poisson:
        # The block divides by the grand total, and p divides by the stratum's.
        shares = np.append(hypothesis.totals.sum() / hypothesis.totals, 0.0)
        sums = sums * shares[study.strata.locate(cells.codes)]
    sums = sparse.csr_array(cells.expand(sums.T).T)
    function = LogContrast(contrasts, Affine(np.eye(n_sums)))
    shift = as_vector(offset, "offset", height, "rows of C")
    block = Block(cells.space.axes, (function,), matrix, shift, hypothesis.poisson, True, sums)
    terms = {"design β": design, "offset": offset}
    right = " + ".join(name for name, given in terms.items() if given is not None) or "0"
    return Statement(
        replace(hypothesis, blocks=(block,)),
        f"C log(A {'m' if hypothesis.poisson else 'p'}) = {right}, for the given matrices.",
        design_labels(design, matrix.shape[1]),
        (MeasureSpec(_MatrixMeasure(contrasts, sums), cells.space.axes, pooled=True),),
    )
