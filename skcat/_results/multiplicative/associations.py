"""The names under which a log-multiplicative term and its parameters are reported."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from skcat._inference.statement import Statement


class Association(NamedTuple):
    """A term's name, and the names of its parameters.

    `strengths` is keyed by dimension, or by the categories of `layer` if the term has one.
    `scores` is keyed by dimension, variable and category.
    """

    name: str
    strengths: dict[Hashable, str]
    scores: dict[tuple[int, Hashable, Hashable], str]
    layer: Hashable | None = None

    def within(self, prefix: str) -> "Association":
        strengths = {key: prefix + name for key, name in self.strengths.items()}
        scores = {key: prefix + name for key, name in self.scores.items()}
        return Association(prefix + self.name, strengths, scores, self.layer)


@dataclass(frozen=True, eq=False, kw_only=True)
class MultiplicativeStatement(Statement):
    associations: tuple[Association, ...]


def associations_of(statement: Statement) -> list[Association]:
    """The terms of a statement or of its parts, in the order that they have in its hypothesis."""
    named = {f"{name}__": part for name, part in statement.parts.items()} or {"": statement}
    joint = statement.hypothesis.joint
    ordered = sorted(
        named.items(), key=lambda p: joint is None or p[1].hypothesis.joint is not joint
    )
    return [
        association.within(prefix)
        for prefix, part in ordered
        if isinstance(part, MultiplicativeStatement)
        for association in part.associations
    ]
