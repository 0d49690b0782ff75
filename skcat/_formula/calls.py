"""The functions that a table's formula may call, and the arguments that each takes."""

import math
import re
from typing import NamedTuple

from skcat._formula.terms import TermFactor
from skcat._formula.tokens import NAME, Token, unquote

_ARGUMENT = rf"{NAME}|-[0-9.]+"
_ARGUMENTS = re.compile(rf"\s*(?:{NAME})(?:\s*,\s*(?:{_ARGUMENT}))*\s*")
_FOR_A_REFERENCE = "To choose the reference, list it first in the model's categories="
# What to write in place of R's functions, in any formula.
FOR_A_FACTOR = dict.fromkeys(["factor", "as.factor", "ordered"], "For a factor write C(x)")


class _Signature(NamedTuple):
    """How many variables a function takes, whether an option follows them, and that in words."""

    fewest: int
    most: float
    has_option: bool
    usage: str


_ONE = _Signature(1, 1, False, "one variable")
_SEVERAL = _Signature(2, math.inf, False, "two or more variables, all different")
_PAIR = _Signature(2, 2, False, "two different variables")
_SIGNATURES = {
    "C": _Signature(1, 1, False, f"one variable here. {_FOR_A_REFERENCE}"),
    "linear": _ONE,
    "diag": _SEVERAL,
    "symm": _SEVERAL,
    "uniform": _ONE,
    "power": _Signature(1, 1, True, "a variable and a number other than 0, as in power(a, 2)"),
    "crossings": _PAIR,
    "topo": _Signature(2, math.inf, True, "two or more different variables, then a key of levels"),
    "rc": _Signature(2, 2, False, "two different variables, then perhaps a number of dimensions"),
    "homogeneous": _PAIR,
    "unidiff": _Signature(3, 3, False, "three different variables, of which the last is the layer"),
}
# What to write in place of a regression's functions, and of R's.
_ADVICE = {
    **FOR_A_FACTOR,
    **dict.fromkeys(
        ["log", "sqrt", "center", "scale"],
        "For other scores of a variable, give the model scores= and write linear(x)",
    ),
    **dict.fromkeys(
        ["poly", "bs", "cr"], "For a curve write linear(x) + power(x, 2), or use MarginalRegression"
    ),
    "strata": "To fix the totals of groups, give the model strata=",
}
TABLE_FUNCTIONS = frozenset(_SIGNATURES)


def read_call(token: Token) -> TermFactor:
    """Return the factor that a call stands for, once its arguments are checked."""
    function, _, arguments = token.text[:-1].partition("(")
    function = function.rstrip()
    if function not in _SIGNATURES:
        raise token.error(
            f"unknown function {function!r}. The functions are {', '.join(_SIGNATURES)}"
            + (f". {_ADVICE[function]}" if function in _ADVICE else "")
        )
    fewest, most, has_option, usage = _SIGNATURES[function]
    if not _ARGUMENTS.fullmatch(arguments):
        raise token.error(f"a function takes only variables, and {function}() takes {usage}")
    variables = tuple(map(unquote, re.findall(_ARGUMENT, arguments)))
    option = None
    if function == "rc" and len(variables) == 3:
        has_option = _is_count(variables[-1])
    if has_option:
        option = variables[-1]
        variables = variables[:-1]
    if function == "power":
        option = _spell_exponent(str(option))
    is_counted_right = fewest <= len(variables) == len(set(variables)) <= most
    if not is_counted_right or (has_option and option is None):
        raise token.error(f"{function}() takes {usage}")
    return TermFactor(function, variables, option)


def _is_count(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 9 and int(text) > 0


def _spell_exponent(text: str) -> str | None:
    """Return one spelling for 2, 2.0 and 02, or None if the text is no usable exponent."""
    try:
        exponent = float(text)
    except ValueError:
        return None
    return repr(exponent).removesuffix(".0") if exponent and math.isfinite(exponent) else None
