"""Split a formula into tokens, and refuse whatever is outside its small language."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from skcat._limits import FORMULA_LENGTH, FORMULA_NESTING

# \w alone leaves out combining accents and the vowel signs of many scripts.
_WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
NAME = rf"`(?:[^`]|``)*`|{_WORD}"
_ARGUMENT = rf"{NAME}|-[0-9.]+"
_ARGUMENTS = rf"\s*(?:{NAME})(?:\s*,\s*(?:{_ARGUMENT}))*"
_TOKEN = re.compile(
    rf"(?P<call>(?P<function>{_WORD})\s*\((?P<arguments>{_ARGUMENTS})\s*\))"
    rf"|(?P<name>{NAME})|(?P<operator>\*\*|[-+:*/^])|(?P<mark>[()~])|(?P<other>\S)"
)
_NUMBER = re.compile(r"[0-9.]+")
_OPTIONS_OF_C = re.compile(rf"(?<![\w.])C\(\s*(?:{NAME})\s*,")
FOR_A_REFERENCE = "To choose the reference, list it first in the model's categories="


class Token(NamedTuple):
    """A part of a formula. Kinds: name, call, number, operator, nothing, and each of `.()~`."""

    kind: str
    text: str
    position: int
    arguments: tuple[str, ...] = ()

    def error(self, problem: str) -> ValueError:
        return ValueError(f"Cannot read the formula at character {self.position + 1}: {problem}.")


def quote(name: str) -> str:
    """Write a variable's name as a formula needs it. A backtick within backticks is doubled."""
    if re.fullmatch(_WORD, name) and not _NUMBER.fullmatch(name):
        return name
    return "`" + name.replace("`", "``") + "`"


def unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text


def split_formula(text: str) -> tuple[str | None, list[Token]]:
    """Return the response's name, if any, and the tokens of a well-formed right-hand side."""
    FORMULA_LENGTH.check(len(text), "The formula", "Shorten it with `.` and `**`.")
    tokens = [_read_token(match) for match in _TOKEN.finditer(text)]
    response = None
    if [token.kind for token in tokens[:2]] == ["name", "~"]:
        response = tokens[0].text
        tokens = tokens[2:]
    elif tokens and tokens[0].kind == "~":
        tokens = tokens[1:]
    if not tokens:
        raise ValueError("The formula is empty: it needs at least one term.")
    tokens = list(_without_signs(tokens))
    _check_order(tokens)
    _check_parentheses(tokens)
    return response, tokens


def _read_token(match: re.Match[str]) -> Token:
    kind = str(match.lastgroup)
    text = match[0]
    position = match.start()
    if kind == "call":
        arguments = tuple(map(unquote, re.findall(_ARGUMENT, match["arguments"])))
        return Token(kind, match["function"], position, arguments)
    if kind == "mark" or text == ".":
        return Token(text, text, position)
    token = Token("number" if _NUMBER.fullmatch(text) else kind, unquote(text), position)
    if text == "`":
        raise token.error("this backtick is never closed")
    if kind == "other" and _OPTIONS_OF_C.search(match.string, 0, match.end()):
        raise token.error(f"C() takes one variable here. {FOR_A_REFERENCE}")
    if kind == "other":
        raise token.error(
            f"{text!r} has no meaning here. The operators are + - : * / ** ^, a function takes "
            "only variables, and an awkward name goes in backticks"
            + ". There are no random effects: for repeated answers, use Table.from_long"
            * (text == "|")
        )
    return token


def _without_signs(tokens: list[Token]) -> Iterator[Token]:
    """Make every sign a binary operator: `-1` is nothing less 1, and `a + -1` is `a - 1`."""
    signs = [token.kind == "operator" and token.text in "+-" for token in tokens] + [False]
    for index, token in enumerate(tokens):
        if signs[index] and (index == 0 or tokens[index - 1].kind == "("):
            yield Token("nothing", "", token.position)
        if not (signs[index] and token.text == "+" and signs[index + 1]):
            yield token


def _check_order(tokens: list[Token]) -> None:
    """Require terms and operators to take turns."""
    wants_term = True
    for token in tokens:
        if token.kind == "~":
            raise token.error("only one name, the count column or response, may come before '~'")
        if wants_term and token.kind in ("operator", ")"):
            raise token.error(f"a term is missing before {token.text!r}")
        if not wants_term and token.kind not in ("operator", ")"):
            raise token.error(
                f"an operator is missing before {token.text!r}. A function takes only variables, "
                "a square is power(a, 2), and a name with spaces goes in backticks"
            )
        wants_term = token.kind in ("operator", "(")
    if wants_term:
        raise tokens[-1].error(f"a term is missing after {tokens[-1].text!r}")


def _check_parentheses(tokens: list[Token]) -> None:
    opened = []
    for token in tokens:
        if token.kind == "(":
            opened.append(token)
            FORMULA_NESTING.check(len(opened), "The formula", "Use fewer parentheses.")
        elif token.kind == ")":
            if not opened:
                raise token.error("this parenthesis was never opened")
            opened.pop()
    if opened:
        raise opened[-1].error("this parenthesis is never closed")
