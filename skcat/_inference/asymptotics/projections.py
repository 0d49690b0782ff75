"""The large-sample covariance of the table that a hypothesis fits (Aitchison and Silvey 1958)."""

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.margins import Information, Margins
from skcat._hypothesis.compiled.parametrisation import Linearisation, Parametrisation, Span
from skcat._hypothesis.compiled.whitened import WhitenedConstraints
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._inference.covariance import TableCovariance, Term
from skcat._numerics.linear_algebra import divide, inverse_root
from skcat._typing import Array, Sparse


def _fixed_totals(hypothesis: Hypothesis, table: Distribution) -> list[Term]:
    """Sampling that fixes the totals takes away their share of the variance (Lang 1996)."""
    return [] if hypothesis.poisson else [Term.saturated(-1, hypothesis.stratum_totals, table)]


def unconstrained(hypothesis: Hypothesis, table: Distribution) -> TableCovariance:
    """The covariance of the counts themselves."""
    return TableCovariance(table, _fixed_totals(hypothesis, table), with_diagonal=True)


def under_constraints(linear: WhitenedConstraints, table: Distribution) -> TableCovariance:
    margins = linear.constraints.margins
    whitened = linear.constraints.forms(linear.whitened).T
    terms = [Term(-1, margins, whitened)]
    if linear.shared.size:
        terms.append(Term(1, margins, whitened @ linear.shared))
    return TableCovariance(table, terms, with_diagonal=True)


def component_term(power: int, component: LoglinearComponent, table: Distribution) -> Term:
    """The projection on one component's design, apart from its groups."""
    if component.design is None:
        return Term.saturated(power, component.space, table)
    values = table.margins(component.space)
    design = component.basis_on(values > 0).design.centred(values)
    return Term(power, component.space, component_root(component, values), design)


def component_root(component: LoglinearComponent, values: Array) -> Array | Sparse:
    """A root of the covariance of a component's reduced parameters, under Poisson sampling."""
    return component.basis_on(values > 0).design.covariance_root(values)


def loglinear(hypothesis: Hypothesis, table: Distribution) -> TableCovariance:
    """One term for each component, in their order; then the groups and the totals."""
    terms = [component_term(power, component, table) for power, component in hypothesis.components]
    component = hypothesis.components[0][1]
    if isinstance(component.design, MatrixDesign) and component.design.groups is not None:
        membership = component.design.membership
        scale = divide(1.0, np.sqrt(membership @ table.margins(component.space)))
        terms.append(Term(1, component.space, sparse.csr_array(membership.T * scale)))
    return TableCovariance(table, terms + _fixed_totals(hypothesis, table))


def along_model(
    hypothesis: Hypothesis,
    table: Distribution,
    information: Information,
    score: Array | None = None,
) -> TableCovariance:
    """The inverse of `information` along the model.

    Given the likelihood's `score`, the model's own curvature counts too, which makes this the
    inverse of the observed information.
    """
    space = hypothesis.whole.space
    values = table.margins(space)
    parametrisation = Parametrisation(hypothesis, values > 0, information=information, table=values)
    local = Linearisation(parametrisation, values)
    if score is None:
        precision = local.precision(information)
    else:
        precision = local.hessian(information, score, local.multipliers(score))
    root, null = local.invert(precision)
    terms = [Term(1, space, local.root @ root, parametrisation.design)]
    if parametrisation.informed is not None:
        terms += _outside(parametrisation.informed, space, information.diagonal * values**2)
    unidentified = [Term(1, space, local.root @ null, parametrisation.design)]
    if parametrisation.uninformed is not None:
        unidentified += _outside(parametrisation.uninformed, space, values)
    rank = null.shape[1] + parametrisation.n_uninformed
    changes = TableCovariance(table, unidentified, rank=rank) if rank else None
    return TableCovariance(table, terms, null_space=changes)


def _outside(span: Span, space: Margins, precisions: Array) -> list[Term]:
    """The covariance of independent cells, with these precisions on their logs, less a span's."""
    every = sparse.diags_array(divide(span.cells, np.sqrt(precisions)), format="csr")
    design = MatrixDesign(span.columns)
    within = inverse_root(design.information(precisions))
    return [Term(1, space, every), Term(-1, space, within, design)]


def null_space(
    information: Information, hypothesis: Hypothesis, table: Distribution
) -> TableCovariance | None:
    """The projection on the changes of `table` that have no information; None if there are none."""
    space = hypothesis.whole.space
    values = table.margins(space)
    cells = (values > 0) & (information.diagonal == 0)
    if not cells.any():
        return None
    totals = hypothesis.stratum_totals.incidence(space.cell_codes())
    sums = sparse.csr_array(sparse.vstack([information.rows, totals]))
    if (span := Span.of(sums, cells)) is not None:
        return TableCovariance(table, _outside(span, space, values), rank=span.n_left_out)
    # With more sums than cells, it is cheaper to list the changes that leave the sums alone.
    null = MatrixDesign(sums[:, cells]).restrict(np.ones(sums.shape[0], dtype=bool)).null
    if not null.size:
        return None
    scale = 1 / np.sqrt(values[cells])[:, None]
    factor = np.linalg.qr(null * scale)[0] * scale
    design = MatrixDesign(sparse.csr_array(sparse.eye_array(len(cells), format="csc")[:, cells]))
    return TableCovariance(table, [Term(1, space, factor, design)], rank=null.shape[1])
