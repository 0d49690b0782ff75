"""A formula in covariates, as a regression has: its terms in columns and transforms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from skcat._formula.parser import parse_tokens
from skcat._formula.terms import INTERCEPT, Formula
from skcat._formula.tokens import Token, split_formula
from skcat._formula.transforms import Transform, read_transforms

LEVEL = "level"


class CovariateTerm(NamedTuple):
    """A product of columns and transforms.

    If `is_own`, each logit has its own parameters for it. Otherwise the logits share them, as under
    proportional odds.
    """

    factors: tuple[str, ...]
    is_own: bool

    @property
    def name(self) -> str:
        return ":".join(self.factors) or INTERCEPT

    @property
    def has_curve(self) -> bool:
        return any(factor.startswith(("poly(", "bs(", "cr(")) for factor in self.factors)


@dataclass(frozen=True)
class CovariateFormula:
    """A formula's tokens with each call as a name, and the transform behind each name."""

    response: str | None
    tokens: tuple[Token, ...]
    transforms: dict[str, Transform]

    @classmethod
    def of(cls, formula: Any, columns: Sequence[str]) -> "CovariateFormula":
        if not isinstance(formula, str):
            raise TypeError(f"formula must be text, such as 'y ~ trt * day', not {formula!r:.60}.")
        tokens, transforms = read_transforms(formula, columns)
        return cls(*split_formula(tokens), transforms)

    def expand(self, columns: Sequence[str], reserved: Sequence[str]) -> "CovariateTerms":
        """The formula's terms, with `.` standing for the columns that are not `reserved`."""
        listed = tuple(name for name in columns if name not in reserved)
        formula = parse_tokens(self.tokens, listed, (*reserved, *self.transforms, LEVEL))
        level_is_column = LEVEL in listed
        terms = {frozenset[str](): CovariateTerm((), True)} if formula.intercept else {}
        for product in formula.terms:
            names = tuple(factor.variables[0] for factor in product)
            if level_is_column and LEVEL in names and len(names) > 1:
                raise ValueError(
                    f"In {':'.join(names)}, {LEVEL!r} could be the column of X or the components "
                    "of the measure. Rename the column."
                )
            factors = tuple(name for name in names if name != LEVEL or level_is_column)
            earlier = terms.get(frozenset(factors), CovariateTerm(factors, False))
            terms[frozenset(factors)] = earlier._replace(is_own=earlier.is_own or factors != names)
        used = dict.fromkeys(name for term in terms.values() for name in term.factors)
        transforms = {name: self.transforms[name] for name in used if name in self.transforms}
        expanded = CovariateTerms(
            sorted(terms.values(), key=lambda t: len(t.factors)), transforms, formula
        )
        if not terms:
            raise ValueError("The formula has no terms, so there is nothing to estimate.")
        if self.response in expanded.variables:
            raise ValueError(f"The response {self.response!r} is on both sides of the formula.")
        return expanded


class CovariateTerms(NamedTuple):
    """The terms in order of degree. Their factors are columns, or keys of `transforms`."""

    terms: list[CovariateTerm]
    transforms: dict[str, Transform]
    formula: Formula

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.terms for name in term.factors))

    @property
    def called_factors(self) -> set[str]:
        """The columns that the formula uses only within C()."""
        calls = {name for name, own in self.transforms.items() if own.expression is None}
        otherwise = {
            v for name in self.factors if name not in calls for v in self.variables_of(name)
        }
        return set(self.variables) - otherwise

    def variables_of(self, factor: str) -> tuple[str, ...]:
        return self.transforms[factor].variables if factor in self.transforms else (factor,)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in self.variables_of(f)))
