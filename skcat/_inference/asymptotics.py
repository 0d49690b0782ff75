"""The large-sample covariance of the table that a hypothesis fits (Aitchison and Silvey 1958)."""

import numpy as np
from scipy import sparse

from skcat._cells.distribution import Distribution
from skcat._cells.information import Information
from skcat._hypothesis.designs import MatrixDesign
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.linearised import Linearisation
from skcat._hypothesis.loglinear_structure import Piece
from skcat._hypothesis.surface import Local, Surface
from skcat._inference.covariance import TableCovariance, Term
from skcat._numerics.linear_algebra import divide, inverse_root
from skcat._typing import Array


def _fixed_totals(hypothesis: Hypothesis, table: Distribution) -> list[Term]:
    """Sampling that fixes the totals takes away their share of the variance (Lang 1996)."""
    return [] if hypothesis.poisson else [Term.saturated(-1, hypothesis.stratum_totals, table)]


def unconstrained(hypothesis: Hypothesis, table: Distribution) -> TableCovariance:
    """The covariance of the counts themselves."""
    return TableCovariance(table, _fixed_totals(hypothesis, table), with_diagonal=True)


def under_constraints(linear: Linearisation, table: Distribution) -> TableCovariance:
    margins = linear.constraints.margins
    whitened = linear.constraints.forms(linear.whitened).T
    terms = [Term(-1, margins, whitened)]
    if linear.shared.size:
        terms.append(Term(1, margins, whitened @ linear.shared))
    return TableCovariance(table, terms, with_diagonal=True)


def piece_term(power: int, piece: Piece, table: Distribution) -> Term:
    """The projection on one piece's design, apart from its groups."""
    if piece.design is None:
        return Term.saturated(power, piece.space, table)
    values = table.margins(piece.space)
    design = piece.basis_on(values > 0).design.centred(values)
    return Term(power, piece.space, piece_root(piece, values), design)


def piece_root(piece: Piece, values: Array) -> Array:
    """A root of the covariance of a piece's reduced parameters, under Poisson sampling."""
    return inverse_root(piece.basis_on(values > 0).design.profile_information(values))


def loglinear(hypothesis: Hypothesis, table: Distribution) -> TableCovariance:
    """One term for each piece, in their order; then the groups and the totals."""
    terms = [piece_term(power, piece, table) for power, piece in hypothesis.pieces]
    piece = hypothesis.pieces[0][1]
    if isinstance(piece.design, MatrixDesign) and piece.design.groups is not None:
        membership = piece.design.membership
        scale = divide(1.0, np.sqrt(membership @ table.margins(piece.space)))
        terms.append(Term(1, piece.space, sparse.csr_array(membership.T * scale)))
    return TableCovariance(table, terms + _fixed_totals(hypothesis, table))


def on_surface(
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
    local = Local(Surface(hypothesis, values > 0, information=information), values)
    if score is None:
        precision = local.precision(information)
    else:
        precision = local.hessian(information, score, local.multipliers(score))
    root, flat = local.invert(precision)
    design = local.surface.design
    return TableCovariance(
        table,
        [Term(1, space, local.root @ root, design)],
        flat=Term(1, space, local.root @ flat, design) if flat.size else None,
        seen=Term(1, space, local.root, design) if local.surface.n_unseen else None,
        n_unidentified=flat.shape[1] + local.surface.n_unseen,
    )
