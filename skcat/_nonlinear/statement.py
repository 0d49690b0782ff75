"""The statement of a nonlinear model: the names of its terms and of their parameters."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from skcat._cells.distribution import possible_cells
from skcat._cells.margins import Margins
from skcat._cells.strata import Strata
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._inference.statement import Statement
from skcat._nonlinear.predictor import AdditivePredictor
from skcat._typing import Array


class TermNames(NamedTuple):
    """A term's name, and the names of its parameters.

    `strengths` is keyed by dimension, or by the categories of `layer` if the term has one.
    `scores` is keyed by dimension, variable and category. A user's function has neither, and lists
    its `parameters` instead.
    """

    name: str
    strengths: dict[Hashable, str]
    scores: dict[tuple[int, Hashable, Hashable], str]
    layer: Hashable | None = None
    parameters: tuple[str, ...] = ()

    @property
    def is_multiplicative(self) -> bool:
        return not self.parameters

    @property
    def last_part(self) -> str:
        """What the next simpler model lacks, in words that start a sentence."""
        has_several = self.layer is None and len(self.strengths) > 1
        return f"The last dimension of {self.name}" if has_several else self.name

    def within(self, prefix: str) -> "TermNames":
        strengths = {key: prefix + name for key, name in self.strengths.items()}
        scores = {key: prefix + name for key, name in self.scores.items()}
        parameters = tuple(prefix + name for name in self.parameters)
        return TermNames(prefix + self.name, strengths, scores, self.layer, parameters)


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearStatement(Statement):
    terms: tuple[TermNames, ...]


def with_joint_predictor(saturated: Hypothesis, predictor: AdditivePredictor) -> Hypothesis:
    """The hypothesis that the log counts of the whole table follow `predictor`."""
    space = Margins.whole(Strata.none(saturated.shape))
    design = predictor.as_design(predictor.placeholder_design())
    allowed = possible_cells(space, saturated.zeros)
    return replace(saturated, joint=LoglinearComponent(space, design, allowed, predictor=predictor))


def names_of_terms(statement: Statement) -> list[TermNames]:
    """The terms of a statement or of its parts, in the order that they have in its hypothesis."""
    named = {f"{name}__": part for name, part in statement.parts.items()} or {"": statement}
    joint = statement.hypothesis.joint
    # The joint part comes first, wherever it stands among the parts.
    ordered = sorted(
        named.items(), key=lambda item: joint is None or item[1].hypothesis.joint is not joint
    )
    return [
        term.within(prefix)
        for prefix, part in ordered
        if isinstance(part, NonlinearStatement)
        for term in part.terms
    ]


def multiplicative_terms(statement: Statement) -> list[TermNames]:
    return [term for term in names_of_terms(statement) if term.is_multiplicative]


def match_dimensions(
    statement: Statement, names: Sequence[str], values: Array, like: Array
) -> tuple[Array, Array]:
    """The order and the signs that make the parameters `values` comparable with `like`.

    The sign and the rank of a dimension of scores are conventions. They flip between samples if its
    first score is near zero, or its strength near another's.
    """
    order = np.arange(len(names))
    signs = np.ones(len(names))
    terms = [term for term in names_of_terms(statement) if term.scores]
    place = {name: number for number, name in enumerate(names)} if terms else {}
    for term in terms:
        strengths = np.array([place[name] for name in term.strengths.values()])
        scores = np.array(
            [
                [place[name] for key, name in term.scores.items() if key[0] == dimension]
                for dimension in term.strengths
            ]
        )
        agreement = np.nan_to_num(like[scores]) @ np.nan_to_num(values[scores]).T
        theirs, own = linear_sum_assignment(np.abs(agreement), maximize=True)
        order[strengths] = strengths[own]
        order[scores] = scores[own]
        signs[scores] = np.where(agreement[theirs, own] < 0, -1.0, 1.0)[:, None]
    return order, signs
