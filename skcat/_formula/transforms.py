"""The functions of columns that a regression's formula may call, such as bs(age, df=4).

A call is parsed into a tree of known functions, numbers and columns, and that tree is evaluated.
None of the user's text is ever run.
"""

import ast
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from skcat._formula.calls import FOR_A_FACTOR, TABLE_FUNCTIONS
from skcat._formula.tokens import NAME, TEXT, Token, check_length, quote, tokenise, unquote
from skcat._limits import TRANSFORM_COLUMNS
from skcat._typing import Array

# What may follow each function's column, in formulaic's order.
_BOUNDS = ("lower_bound", "upper_bound")
_OPTIONS = {
    "C": ("levels",),
    "linear": (),
    "log": (),
    "sqrt": (),
    "power": ("exponent",),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "extrapolation"),
}
_ONE_COLUMN = ("linear", "log", "sqrt", "power", "center", "scale")
_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide"}
# These learn centres or knots from the fitted rows. They are formulaic's, and the rest NumPy's.
_STATEFUL = ("center", "scale", "poly", "bs", "cr")
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.])"
_TOKEN = re.compile(rf"{TEXT}|{_NUMBER}|(?P<name>{NAME})(?P<next>\s*[(=])?")

_FOR_A_REFERENCE = "To choose the reference, list it first: C(arm, levels=['placebo', 'drug'])"
_FOR_A_SPLINE = "For a spline write bs(x, df=4) or cr(x, df=4)"
_FOR_SUBJECTS = "Give MarginalRegression subject='id'"
_FOR_COUNTS = "For counts of events, write 'events ~ x' and name their total with trials='n'"
# What to write in place of the functions of R and patsy.
_FOREIGN_FUNCTIONS = {
    "cbind": _FOR_COUNTS,
    "strata": "skcat has no conditional logistic regression: use statsmodels' ConditionalLogit",
    "offset": "Name the column with MarginalRegression's offset=",
    "I": "For a square write power(x, 2), and compute anything else as a column of X",
    **dict.fromkeys(["Treatment", "contr.treatment", "relevel"], _FOR_A_REFERENCE),
    **dict.fromkeys(
        ["Sum", "Helmert", "Diff", "Poly", "contr.sum", "contr.helmert", "contr.poly"],
        "A factor is always coded against its first level; test other contrasts with t_test",
    ),
    **FOR_A_FACTOR,
    **dict.fromkeys(["s", "ns", "rcs"], _FOR_A_SPLINE),
    **dict.fromkeys(["cluster", "Error"], _FOR_SUBJECTS),
    **dict.fromkeys(TABLE_FUNCTIONS - set(_OPTIONS), "It is a term of loglinear models for tables"),
}


class Operation(NamedTuple):
    """A function of some expressions, with its constant options."""

    function: str
    operands: tuple["Expression", ...]
    options: tuple[tuple[str, Any], ...] = ()


# A column by its name, a number, or an operation.
Expression: TypeAlias = str | float | Operation


class Transform(NamedTuple):
    """One call in a formula. C() has no `expression`, and may have `levels`."""

    variables: tuple[str, ...]
    expression: Operation | None
    levels: Any = None

    @property
    def is_stateful(self) -> bool:
        """Whether it learns anything from the fitted rows."""
        return _is_stateful(self.expression)

    @property
    def takes_scores(self) -> bool:
        """Whether it is linear(x) or power(x, p), which take a factor by its scores."""
        if self.expression is None or self.expression.function not in ("linear", "power"):
            return False
        return isinstance(self.expression.operands[0], str)

    @property
    def spans_intercept(self) -> bool:
        """Whether its first column must go beside an intercept, as a factor's does."""
        options = dict(self.expression.options) if self.expression else {}
        return bool(options.get("include_intercept"))

    @property
    def width(self) -> int:
        """About how many columns it makes, for the size limits."""
        if self.expression is None or self.expression.function in _ONE_COLUMN:
            return 1
        options = dict(self.expression.options)
        degree = options.get("degree", {"poly": 1, "bs": 3, "cr": 2}[self.expression.function])
        sizes = options.get("df"), degree
        df, degree = (int(size) if isinstance(size, int | float) else 0 for size in sizes)
        return max(df or np.size(options.get("knots") or ()) + degree, 1)

    def evaluate(self, columns: Mapping[str, Array], states: dict[str, dict]) -> dict[str, Array]:
        """Its columns, by the endings of their names.

        `states` holds what each stateful call has learnt. One that is not there learns it now.
        """
        with np.errstate(all="ignore"):
            values = _evaluate(self.expression, columns, states)
        if isinstance(values, dict):
            return {f"[{key}]": np.asarray(column) for key, column in values.items()}
        values = np.asarray(values, dtype=float)
        if values.ndim == 1:
            return {"": values}
        # formulaic numbers raw powers from 0, and orthogonal ones by their degree.
        first = 0 if self.expression and dict(self.expression.options).get("raw") else 1
        return {f"[{key}]": column for key, column in enumerate(values.T, first)}


def _is_stateful(expression: Expression | None) -> bool:
    if not isinstance(expression, Operation):
        return False
    return expression.function in _STATEFUL or any(map(_is_stateful, expression.operands))


def _evaluate(expression: Any, columns: Mapping[str, Array], states: dict[str, dict]) -> Any:
    if not isinstance(expression, Operation):
        return columns[expression] if isinstance(expression, str) else expression
    operands = [_evaluate(operand, columns, states) for operand in expression.operands]
    if expression.function == "linear":
        return operands[0]
    if expression.function not in _STATEFUL:
        return getattr(np, expression.function)(*operands)
    from formulaic.transforms import TRANSFORMS

    function: Any = TRANSFORMS[expression.function]
    state = states.setdefault(repr(expression), {})
    return function(*operands, **dict(expression.options), _state=state)


def read_transforms(
    text: str, columns: Collection[str]
) -> tuple[list[Token], dict[str, Transform]]:
    """The formula's tokens with each call as a name, and what those names stand for."""
    check_length(text)
    _refuse_foreign_syntax(text)
    tokens = list(tokenise(text))
    transforms = {}
    for place, token in enumerate(tokens):
        if token.kind == "call":
            name, transform = _Call(token.text, columns).read()
            transforms[name] = transform
            tokens[place] = Token("name", name, token.position)
    return tokens, transforms


def _refuse_foreign_syntax(text: str) -> None:
    """Say what to write in place of the random effects and binomial responses of other packages."""
    bare = re.sub(rf"`[^`]*`|{TEXT}", "_", text)
    if re.search(r"^[^~]*[\w)]\s*[/+|][^~]*~", bare):
        raise ValueError(f"Only one name, the response, may come before '~'. {_FOR_COUNTS}.")
    if "|" in bare:
        raise ValueError(
            f"The formula has a '|', as in (1 | id), but skcat has no random effects. "
            f"{_FOR_SUBJECTS} for a marginal model, whose effects compare populations and are "
            "smaller than a mixed model's. For the latter, use statsmodels' BinomialBayesMixedGLM."
        )


class _Call:
    """Reads one call. Python parses it, with v0, v1, … for its columns, and does not run it."""

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self._text = text
        self._columns = columns
        self._variables: list[str] = []

    def _error(self, problem: str) -> ValueError:
        return ValueError(f"Cannot read {self._text!r:.80} in the formula: {problem}.")

    def read(self) -> tuple[str, Transform]:
        """Its name, spaced in the usual way, and its meaning."""
        try:
            tree: Any = ast.parse(_TOKEN.sub(self._hide, self._text), mode="eval").body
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
                transform = Transform(variables, self._read_call(tree))
            for node in ast.walk(tree):
                if isinstance(node, ast.Name) and node.id not in _OPTIONS:
                    node.id = variables[int(node.id[1:])]
            return ast.unparse(tree), transform
        except (SyntaxError, RecursionError, MemoryError, OverflowError):
            raise self._error("it is not a well-formed call") from None

    def _hide(self, match: re.Match[str]) -> str:
        name = match["name"]
        following = (match["next"] or "").strip()
        # A contrast may be named without a call, as in C(arm, Treatment).
        is_contrast = self._text.startswith("C(") and self._variables and not following
        if (following == "(" or is_contrast) and name in _FOREIGN_FUNCTIONS:
            raise self._error(f"unknown function {name!r}. {_FOREIGN_FUNCTIONS[name]}")
        if following == "(" and name not in _OPTIONS:
            raise self._error(
                f"unknown function {name!r}. The functions are {', '.join(_OPTIONS)}; compute "
                "anything else as a column of X"
            )
        if name is None or following or name in ("True", "False", "None"):
            return match[0]
        if unquote(name) not in self._variables:
            self._variables.append(unquote(name))
        return f"v{self._variables.index(unquote(name))}"

    def _options(self, call: Any) -> dict[str, Any]:
        function = call.func.id
        known = _OPTIONS[function]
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

    def _read_call(self, call: Any) -> Operation:
        function = call.func.id
        options = self._options(call)
        self._check_numeric(options)
        operand = self._read_operand(call.args[0])
        if function == "power":
            if type(options.get("exponent")) not in (int, float) or not options["exponent"]:
                raise self._error("power() takes a column and a number other than 0")
            return Operation("power", (operand, float(options["exponent"])))
        if function == "bs":
            # Held-out rows fall outside the range of the fitted ones, and must be predicted.
            options.setdefault("extrapolation", "extend")
        return Operation(function, (operand,), tuple(options.items()))

    def _check_numeric(self, options: Mapping[str, Any]) -> None:
        for name, value in options.items():
            values = value if isinstance(value, list | tuple) and name == "knots" else [value]
            is_word = isinstance(value, str) and value.isalpha() and value.isascii()
            if not (is_word or all(isinstance(each, int | float | None) for each in values)):
                raise self._error(f"{value!r:.40} is no value for {name}")
            if name in ("df", "degree", "knots"):
                size = value if isinstance(value, int | float) else len(values)
                TRANSFORM_COLUMNS.check(int(min(size, 1e18)), self._text[:80], "Ask for fewer.")

    def _read_operand(self, node: Any) -> Expression:
        """A function's first argument: a column, or arithmetic on columns."""
        match node:
            case ast.Name(id=name):
                return self._variables[int(name[1:])]
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return Operation("negative", (self._read_operand(operand),))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _ARITHMETIC:
                operands = self._read_operand(left), self._read_operand(right)
                return Operation(_ARITHMETIC[type(operator)], operands)
            case ast.Call(func=ast.Name(id=function)) if function in _ONE_COLUMN:
                return self._read_call(node)
        inner = ", ".join(_ONE_COLUMN)
        raise self._error(f"a function takes a column, arithmetic with + - * /, or one of {inner}")
