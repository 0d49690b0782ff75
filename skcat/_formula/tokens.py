"""Split a formula into tokens, and refuse whatever is outside its small language.

A call is one token. `calls.py` reads those of a table's formula, and `transforms.py` those of a
regression's.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from skcat._limits import FORMULA_LENGTH, FORMULA_NESTING

# \w alone leaves out combining accents and the vowel signs of many scripts.
WORD = r"(?:[\w.]|[^\x00-\x7f\s])+"
NAME = rf"`(?:[^`]|``)*`|{WORD}"
TEXT = r"'[^'\\]*'|\"[^\"\\]*\""
_TOKEN = re.compile(
    rf"(?P<call>{WORD}\s*\()|(?P<name>{NAME})|(?P<operator>\*\*|[-+:*/^])|(?P<mark>[()~])"
    r"|(?P<other>\S)"
)
_WITHIN_CALL = re.compile(rf"{TEXT}|{NAME}|[()]")
_NUMBER = re.compile(r"[0-9.]+")


class Token(NamedTuple):
    """A part of a formula. Kinds: name, call, number, operator, nothing, and each of `.()~`."""

    kind: str
    text: str
    position: int

    def error(self, problem: str) -> ValueError:
        return ValueError(f"Cannot read the formula at character {self.position + 1}: {problem}.")


def quote(name: str) -> str:
    """Write a variable's name as a formula needs it. A backtick within backticks is doubled."""
    if re.fullmatch(WORD, name) and not _NUMBER.fullmatch(name):
        return name
    return "`" + name.replace("`", "``") + "`"


def unquote(text: str) -> str:
    return text[1:-1].replace("``", "`") if text.startswith("`") else text


def check_length(text: str) -> None:
    FORMULA_LENGTH.check(len(text), "The formula", "Shorten it with `.` and `**`.")


def tokenise(text: str) -> Iterator[Token]:
    check_length(text)
    end = 0
    while match := _TOKEN.search(text, end):
        if match.lastgroup == "call":
            end = _end_of_call(text, match.end() - 1)
            yield Token("call", text[match.start() : end], match.start())
        else:
            end = match.end()
            yield _read_token(match)


def _end_of_call(text: str, opening: int) -> int:
    depth = 0
    for match in _WITHIN_CALL.finditer(text, opening):
        depth += {"(": 1, ")": -1}.get(match[0], 0)
        FORMULA_NESTING.check(depth, "The formula", "Use fewer parentheses.")
        if not depth:
            return match.end()
    raise Token("(", "(", opening).error("this parenthesis is never closed")


def split_formula(given: Iterable[Token]) -> tuple[str | None, tuple[Token, ...]]:
    """Return the response's name, if any, and the tokens of a well-formed right-hand side."""
    tokens = list(given)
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
    return response, tuple(tokens)


def _read_token(match: re.Match[str]) -> Token:
    kind = str(match.lastgroup)
    text = match[0]
    position = match.start()
    if kind == "mark" or text == ".":
        return Token(text, text, position)
    token = Token("number" if _NUMBER.fullmatch(text) else kind, unquote(text), position)
    if text == "`":
        raise token.error("this backtick is never closed")
    if kind == "other":
        problem = (
            f"{text!r} has no meaning here. The operators are + - : * / ** ^, and an awkward name "
            "goes in backticks"
        )
        if text == "|":
            problem += ". There are no random effects: for repeated answers, use Table.from_long"
        raise token.error(problem)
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
            raise token.error(
                "only one name, the count column or response, may come before '~'. For events "
                "among trials, as in R's cbind, use MarginalRegression with trials="
            )
        if wants_term and token.kind in ("operator", ")"):
            raise token.error(f"a term is missing before {token.text!r}")
        if not wants_term and token.kind not in ("operator", ")"):
            raise token.error(
                f"an operator is missing before {token.text!r}. A square is power(a, 2), and "
                "a name with spaces goes in backticks"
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
