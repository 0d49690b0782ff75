"""Loglinear models, of the whole table or of one margin."""

from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._estimators.base import ConstraintFitter
from skcat._estimators.study import Study
from skcat._families.parts import loglinear_formula as formulas
from skcat._families.parts.extensions import extend_loglinear
from skcat._families.parts.user_matrices import (
    CELL_ORDER,
    CellList,
    as_matrix,
    as_vector,
    design_labels,
)
from skcat._formula import Formula, warn_of_collapsed_slopes
from skcat._formula.coding import check_coding
from skcat._hypothesis.block import Block, logarithms
from skcat._hypothesis.loglinear.structure import Hierarchy, LoglinearComponent
from skcat._inference.statement import Labels, Statement
from skcat._limits import CONSTRAINTS
from skcat._table import TableData
from skcat._typing import Array, Axes, Coding, Sparse
from skcat.measures._binding import as_measure
from skcat.measures._margins import MeasureSpec, find_axes, margin_name


@dataclass(repr=False, eq=False)
class LoglinearModel(ConstraintFitter):
    """A linear model for the logarithms of the expected counts.

    Parameters
    ----------
    formula : str or list of margins, optional
        Such as ``"a*b + b*c"``, ``".**2"``, ``"saturated"`` or ``[("a", "b"), ("b", "c")]``;
        independence by default. Special terms are ``linear(a)``, ``power(a, 2)``,
        ``diag(a, b)``, ``symm(a, b)``, ``crossings(a, b)``, ``topo(a, b, name)`` and
        ``uniform(a)``, and ``Freq ~ …`` names a column of counts. An interaction brings its
        lower-order terms, and the interaction of the strata is always included.
    margin : list of variables, optional
        Model the expected counts of this margin only, and leave the rest of the table free.
    design : matrix, optional
        In place of a formula: a row for each cell, with the last variable changing fastest and
        structural zeros left out.
    offset : array, optional
        Added to the linear predictor of each cell.
    coding : {"dummy", "effect"}, default="dummy"
        Contrasts with the first category, or with the mean of all.
    levels : dict, optional
        Maps the name in each ``topo(a, b, name)`` to a matrix of level labels, with a row for
        each category of a and a column for each of b. A data frame is matched by label.
    **shared
        The keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import LoglinearModel
    >>> from skcat.datasets import load_verdicts
    >>> model = LoglinearModel("moral*verdict + verdict*fault").fit(load_verdicts())
    >>> round(model.results_.deviance, 4), model.results_.df_resid
    (2.8118, 4)
    """

    formula: Any = None
    _: KW_ONLY
    margin: Any = None
    design: Any = None
    offset: Any = None
    coding: Coding = "dummy"
    levels: Any = None

    def _count_column(self) -> Hashable | None:
        return formulas.count_column(self.formula)

    def _axes(self, data: TableData) -> Axes:
        everything = tuple(range(len(data.names)))
        return everything if self.margin is None else find_axes(data, self.margin, "margin")

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        return formulas.compared_by(self.formula, data, self._axes(data))

    def _state(self, study: Study) -> Statement:
        check_coding(self.coding)
        data = study.data
        axes = self._axes(study.data)
        if self.design is not None and self.formula is not None:
            raise ValueError("Give a formula or a design, not both.")
        formula = None
        claim = "the given design"
        if self.design is None:
            formula = formulas.read_formula(self.formula, data, axes, study.strata.axes)
            warn_of_collapsed_slopes(formula)
            claim = formulas.in_words(formula)
        claim += "" if self.offset is None else ", plus an offset"
        # A design or an offset follows the order in which the margin lists its variables.
        is_ordered = self.design is not None or self.offset is not None
        if (axes if is_ordered else tuple(sorted(axes))) != tuple(range(len(data.names))):
            return self._on_margin(study, axes, formula, claim)
        joint, labels = self._joint(study, formula)
        description = f"The logarithms of the expected counts follow {claim}."
        hypothesis = replace(study.saturated, joint=joint)
        extension = extend_loglinear(formula, study, self.levels, joint) if formula else None
        return Statement(hypothesis, description, labels, refits_smoothed=True, extension=extension)

    def _joint(
        self, study: Study, formula: Formula | None
    ) -> tuple[Hierarchy | LoglinearComponent, Any]:
        if formula is not None and formula.is_plain and formula.intercept and self.offset is None:
            hierarchy = formulas.as_hierarchy(formula, study.data, self.coding)
            return hierarchy, partial(formulas.hierarchy_labels, hierarchy, study.data)
        cells = CellList(study.data)
        matrix, labels = self._matrix(study, formula, cells.codes)
        return cells.component(matrix, cells.offset(self.offset)), labels

    def _matrix(self, study: Study, formula: Formula | None, codes: Array) -> tuple[Sparse, Labels]:
        if formula is None:
            matrix = as_matrix(self.design, "design", len(codes), CELL_ORDER, axis=0)
            return matrix, design_labels(self.design, matrix.shape[1])
        design = formulas.as_design(formula, study, codes, self.coding, self.levels)
        return design.matrix, Labels.of(design.names, design.terms)

    def _on_margin(
        self, study: Study, axes: Axes, formula: Formula | None, claim: str
    ) -> Statement:
        margin = Margins(Strata.none(study.data.shape), (axes,))
        CONSTRAINTS.check(
            margin.size, "A loglinear model of a margin", "Fit it to table.margin(…)."
        )
        matrix, labels = self._matrix(study, formula, margin.cell_codes())
        offset = as_vector(self.offset, "offset", margin.size, "cells of the margin")
        logs = logarithms(margin.size)
        block = Block((axes,), (logs,), matrix, offset, on_counts=True, pooled=True)
        name = margin_name(study.data, axes)
        description = f"The logarithms of the expected counts in the margin {name} follow {claim}."
        spec = MeasureSpec(as_measure("frequencies"), (axes,), pooled=True)
        return Statement(replace(study.saturated, blocks=(block,)), description, labels, (spec,))
