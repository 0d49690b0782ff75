"""From text to a Formula.

formulaic settles the operators' precedence. It is given placeholders in place of the user's
words, so it has no Python to run, and the terms are expanded here, within the size limits.
"""

from collections.abc import Container, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from skcat._formula.calls import read_call
from skcat._formula.terms import Formula, TermAlgebra, TermFactor, TermSet, term_name
from skcat._formula.tokens import Token, quote, split_formula, tokenise
from skcat._warn import warn
from skcat.exceptions import DataWarning

_NAMES_SHOWN = 30


class _Value(NamedTuple):
    """Part of a formula: its terms, and what it says of the intercept, if anything."""

    terms: TermSet
    intercept: bool | None = None


@lru_cache(maxsize=256)
def _split(text: str) -> tuple[str | None, tuple[Token, ...]]:
    return split_formula(tokenise(text))


def response_of(text: str) -> str | None:
    """Return the name to the left of `~`, if there is one."""
    return _split(text)[0]


def parse(
    text: str, names: Sequence[str], unlisted: Sequence[str] = (), numeric: Sequence[str] = ()
) -> Formula:
    """Expand the right-hand side of a formula in the variables `names`.

    It may also name those in `unlisted`, which `.` leaves out. A variable is a factor already,
    so ``C(x)`` is just x. But if x is among `numeric`, it is a new variable, `as_factor(x)`.
    """
    return parse_tokens(_split(text)[1], tuple(names), tuple(unlisted), tuple(numeric))


@lru_cache(maxsize=256)
def parse_tokens(
    tokens: tuple[Token, ...],
    names: tuple[str, ...],
    unlisted: tuple[str, ...],
    numeric: tuple[str, ...] = (),
) -> Formula:
    evaluator = _Evaluator(names, unlisted, numeric)
    stack: list[Token | _Value] = []
    for item in _in_postfix_order(tokens):
        if isinstance(item, Token):
            stack.append(item)
        else:
            right = stack.pop()
            stack.append(evaluator.apply(item, stack.pop(), right))
    terms, intercept = evaluator.value_of(stack.pop())
    for term in terms.values():
        if len(term) > 1 and any(factor.kind == "uniform" for factor in term):
            raise ValueError(
                f"uniform() must be a term alone, but the formula has {term_name(term)}."
            )
    ordered = tuple(sorted(terms.values(), key=len))
    return Formula(ordered, intercept is not False, tuple(dict.fromkeys(evaluator.collapsed)))


def as_factor(name: str) -> str:
    """The name of the factor that has a level for each value of a numeric variable."""
    return f"C({name})"


def warn_of_collapsed_slopes(formula: Formula, numeric: Container[str] = ()) -> None:
    """Warn if a slope was multiplied by itself. The names in `numeric` are slopes too."""
    for factor in formula.collapsed:
        name = factor.variables[0]
        if factor.is_scored or (factor.kind == "factor" and name in numeric):
            warn(
                f"The formula multiplies a term in {name!r} by itself, which adds nothing: ^, **, "
                f"* and : cross terms, and do no arithmetic. For a slope in the square, write "
                f"power({quote(name)}, 2).",
                DataWarning,
            )


def _in_postfix_order(tokens: Sequence[Token]) -> Iterator[Token | str]:
    """Yield the operands, and after each pair of them the symbol of their operator."""
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    skeleton = " ".join(
        token.text if token.kind in ("operator", "(", ")") else f"t{index}"
        for index, token in enumerate(tokens)
    )
    # A long sum is a deep tree, so it is walked without recursion.
    pending: list[object] = [DefaultFormulaParser(include_intercept=False).get_ast(skeleton)]
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            pending += [node.operator.symbol, *reversed(list(node.args))]
        else:
            yield node if isinstance(node, str) else tokens[int(str(node)[1:])]


class _Evaluator:
    """Gives operands and operators their meaning, for one set of variables."""

    def __init__(
        self, names: tuple[str, ...], unlisted: tuple[str, ...], numeric: tuple[str, ...]
    ) -> None:
        self._names = dict.fromkeys(names)
        self._unlisted = frozenset(unlisted)
        self._numeric = frozenset(numeric)
        self._algebra = TermAlgebra()
        self.collapsed: list[TermFactor] = []

    def apply(self, symbol: str, left: Token | _Value, right: Token | _Value) -> _Value:
        algebra = self._algebra
        if symbol in ("**", "^"):
            return _Value(self._power(left, symbol, right))
        if symbol in ("+", "-"):
            first = self.value_of(left)
            second = self.value_of(right)
            adding = symbol == "+"
            terms = (algebra.add if adding else algebra.remove)(first.terms, second.terms)
            intercept = second.intercept
            return _Value(terms, first.intercept if intercept is None else intercept == adding)
        return _Value(self._product(left, symbol, right))

    def _power(self, left: Token | _Value, symbol: str, right: Token | _Value) -> TermSet:
        base = self._terms_of(left, symbol)
        exponent = _exponent(right, symbol)
        terms = self._algebra.power(base, exponent)
        if exponent > 1 and len(terms) == len(base):
            # The power of one bare name can only have been meant as that of its scores.
            is_name = isinstance(left, Token) and left.kind == "name"
            factors = _factors_in(base)
            self.collapsed += [TermFactor("linear", factors[0].variables)] if is_name else factors
        return terms

    def _product(self, left: Token | _Value, symbol: str, right: Token | _Value) -> TermSet:
        first = self._terms_of(left, symbol)
        second = self._terms_of(right, symbol)
        if not any(isinstance(side, Token) and side.kind == "." for side in (left, right)):
            shared = set(_factors_in(second))
            self.collapsed += [factor for factor in _factors_in(first) if factor in shared]
        algebra = self._algebra
        return {":": algebra.interact, "*": algebra.cross, "/": algebra.nest}[symbol](first, second)

    def value_of(self, operand: Token | _Value) -> _Value:
        if isinstance(operand, _Value):
            return operand
        if operand.kind == "nothing":
            return _Value({})
        if operand.kind != "number":
            return _Value(self._algebra.main_effects(self._factors_of(operand)))
        if operand.text not in ("0", "1"):
            raise operand.error(
                f"{operand.text} is not a term. Only 0 and 1 are; a variable of that name "
                "goes in backticks"
            )
        return _Value({}, operand.text == "1")

    def _terms_of(self, operand: Token | _Value, symbol: str) -> TermSet:
        terms, intercept = self.value_of(operand)
        if intercept is not None:
            raise ValueError(
                f"The formula applies {symbol!r} to 0 or 1, which can only be added or "
                "subtracted. A variable of that name goes in backticks."
            )
        return terms

    def _factors_of(self, token: Token) -> list[TermFactor]:
        if token.kind == ".":
            return [TermFactor("factor", (name,)) for name in self._names]
        factor = read_call(token) if token.kind == "call" else TermFactor("factor", (token.text,))
        for name in factor.variables:
            if name not in self._names and name not in self._unlisted:
                known = ", ".join(map(quote, list(self._names)[:_NAMES_SHOWN]))
                more = ", ..." if len(self._names) > _NAMES_SHOWN else ""
                raise ValueError(
                    f"The formula names an unknown variable, {name!r}. "
                    f"The variables are: {known}{more}."
                )
        if factor.kind == "C":
            (name,) = factor.variables
            return [TermFactor("factor", (as_factor(name) if name in self._numeric else name,))]
        return [factor]


def _factors_in(terms: TermSet) -> list[TermFactor]:
    return list(dict.fromkeys(factor for term in terms.values() for factor in term))


def _exponent(operand: Token | _Value, symbol: str) -> int:
    digits = ""
    if isinstance(operand, Token) and operand.kind == "number":
        digits = operand.text.lstrip("0")
    if not digits.isdigit():
        raise ValueError(f"In a formula, {symbol!r} must be followed by a positive integer.")
    # Powers past the number of terms all mean the same, and int() refuses very long numbers.
    return int(digits[:9])
