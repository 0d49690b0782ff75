"""The functions of columns that a regression's formula may call, such as bs(age, df=4).

A call is read, checked piece by piece, and written afresh with placeholders for the columns. Only
that text reaches formulaic, so none of the user's words is ever run.
"""

import ast
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from skcat._formula.tokens import NAME, quote, unquote
from skcat._limits import FORMULA_LENGTH, FORMULA_NESTING, TRANSFORM_COLUMNS

# What may follow each function's column, in formulaic's order.
_BOUNDS = ("lower_bound", "upper_bound")
_OPTIONS = {
    "C": ("levels",),
    "log": (),
    "sqrt": (),
    "power": ("exponent",),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "extrapolation"),
}
_ONE_COLUMN = ("log", "sqrt", "power", "center", "scale")
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_TEXT = r"'[^'\\]*'|\"[^\"\\]*\""
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_PIECE = re.compile(rf"{_TEXT}|{_NUMBER}|(?P<name>{NAME})(?P<next>\s*[(=])?|[()]")


class Transform(NamedTuple):
    """`code` computes it, with {0}, {1}, … for the `variables`. For C() it is None."""

    variables: tuple[str, ...]
    code: str | None
    levels: Any = None


def mask_calls(text: str, columns: Collection[str]) -> tuple[str, dict[str, Transform]]:
    """The formula with each call as a name in backticks, and what those names stand for."""
    FORMULA_LENGTH.check(len(text), "The formula", "Shorten it with `.` and `**`.")
    pieces, transforms, done = [], {}, 0
    for start, end in _find_calls(text):
        name, transform = _Call(text[start:end], columns).read()
        transforms[name] = transform
        pieces += [text[done:start], quote(name)]
        done = end
    return "".join(pieces) + text[done:], transforms


def _find_calls(text: str) -> Iterator[tuple[int, int]]:
    """Where each outermost call starts and ends."""
    start = depth = 0
    for piece in _PIECE.finditer(text):
        if piece[0].endswith("(") and (depth or piece["name"]):
            start, depth = start if depth else piece.start(), depth + 1
            FORMULA_NESTING.check(depth, "The formula", "Use fewer parentheses.")
        elif piece[0] == ")" and depth and not (depth := depth - 1):
            yield start, piece.end()
    if depth:
        raise ValueError(f"The parenthesis of {text[start:]!r:.60} in the formula is never closed.")


class _Call:
    """Reads one call. Python parses it, with v0, v1, … for its columns, and does not run it."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self._text, self._columns = text, columns
        self._variables: list[str] = []

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"Cannot read {self._text!r:.80} in the formula: {problem}.")

    def read(self) -> tuple[str, Transform]:
        """Its name, spaced in the usual way, and its meaning."""
        try:
            tree: Any = ast.parse(_PIECE.sub(self._hide, self._text), mode="eval").body
            if unknown := [name for name in self._variables if name not in self._columns]:
                known = ", ".join(map(quote, list(self._columns)[:30]))
                raise self._error(f"{unknown[0]!r} is an unknown variable. X has: {known}")
            if not self._variables:
                raise self._error("it names no column")
            if not isinstance(getattr(tree, "func", None), ast.Name):
                raise SyntaxError
            variables = tuple(self._variables)
            if tree.func.id == "C":
                transform = Transform(variables, None, self._levels(tree))
            else:
                transform = Transform(variables, self._write_call(tree))
            for node in ast.walk(tree):
                if isinstance(node, ast.Name) and node.id not in _OPTIONS:
                    node.id = variables[int(node.id[1:])]
            return ast.unparse(tree), transform
        except (SyntaxError, RecursionError, MemoryError):
            raise self._error("it is not a well-formed call") from None

    def _hide(self, piece: re.Match[str]) -> str:
        name, following = piece["name"], (piece["next"] or "").strip()
        if following == "(" and name not in _OPTIONS:
            raise self._error(
                f"unknown function {name!r}. The functions are {', '.join(_OPTIONS)}; compute "
                "anything else as a column of X"
            )
        if name is None or following or name in ("True", "False", "None"):
            return piece[0]
        if unquote(name) not in self._variables:
            self._variables.append(unquote(name))
        return f"v{self._variables.index(unquote(name))}"

    def _options(self, call: Any) -> dict[str, Any]:
        function, known = call.func.id, _OPTIONS[call.func.id]
        given = [
            *zip(known, call.args[1:], strict=False),
            *((k.arg, k.value) for k in call.keywords),
        ]
        names = [name for name, _ in given]
        is_counted_right = 1 <= len(call.args) <= len(known) + 1 and len(set(names)) == len(names)
        if not (is_counted_right and set(names) <= set(known)):
            options = f", and then {', '.join(known)}" if known else " and nothing else"
            raise self._error(f"{function}() takes a column{options}")
        try:
            return {name: ast.literal_eval(node) for name, node in given}
        except (ValueError, TypeError):
            raise self._error("an option must be a number, a text or a list of them") from None

    def _levels(self, call: Any) -> Any:
        levels = self._options(call).get("levels")
        if not isinstance(call.args[0], ast.Name) or not isinstance(levels, list | tuple | None):
            raise self._error("C() takes a column, and perhaps levels=[...], the reference first")
        return levels

    def _write_call(self, call: Any) -> str:
        function, options = call.func.id, self._options(call)
        self._check_numeric(options)
        column = self._write(call.args[0])
        if function == "power":
            if type(options.get("exponent")) not in (int, float) or not options["exponent"]:
                raise self._error("power() takes a column and a number other than 0")
            return f"power({column}, {options['exponent']!r})"
        if function == "bs":
            # Held-out rows fall outside the range of the fitted ones, and must be predicted.
            options.setdefault("extrapolation", "extend")
        return f"{function}({', '.join([column, *(f'{k}={v!r}' for k, v in options.items())])})"

    def _check_numeric(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            values = value if isinstance(value, list | tuple) and name == "knots" else [value]
            is_word = isinstance(value, str) and value.isalpha() and value.isascii()
            if not (is_word or all(isinstance(each, int | float | None) for each in values)):
                raise self._error(f"{value!r:.40} is no value for {name}")
            if name in ("df", "degree", "knots"):
                size = value if isinstance(value, int | float) else len(values)
                TRANSFORM_COLUMNS.check(int(min(size, 1e18)), self._text[:80], "Ask for fewer.")

    def _write(self, node: Any) -> str:
        """The code for a function's first argument: a column, or arithmetic on columns."""
        match node:
            case ast.Name(id=name):
                return f"{{{int(name[1:])}}}"
            case ast.Constant(value=int() | float() as number):
                return repr(number)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return f"(-{self._write(operand)})"
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                return f"({self._write(left)} {_ARITHMETIC[type(operator)]} {self._write(right)})"
            case ast.Call(func=ast.Name(id=function)) if function in _ONE_COLUMN:
                return self._write_call(node)
        inner = ", ".join(_ONE_COLUMN)
        raise self._error(f"a function takes a column, arithmetic with + - * /, or one of {inner}")
