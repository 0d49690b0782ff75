"""Read Rβ = q from matrices or from text. Text is parsed and never run."""

import ast
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skcat._results.diagnostics import listing
from skcat._typing import Array

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_QUOTED = re.compile(r"`((?:[^`]|``)*)`")
_OPERATOR = re.compile(r"==?|[-+*/(),]|\s+")
_END_OF_OPERAND = re.compile(r"\s*(?:[-+*/),=]|$)")


class Restrictions(NamedTuple):
    """matrix @ β[columns] = values, where the other parameters play no part."""

    columns: Array
    matrix: Array
    values: Array
    labels: Sequence[str] = ()

    @classmethod
    def all_zero(cls, columns: Sequence[int]) -> "Restrictions":
        size = len(columns)
        return cls(np.array(columns, dtype=np.intp), np.eye(size), np.zeros(size))


def read_restrictions(given: Any, names: Sequence[str]) -> Restrictions:
    if not names:
        raise ValueError("This model has no parameters to test. Its tests of fit are in gof.")
    texts = [given] if isinstance(given, str) else given
    if np.iterable(texts) and not isinstance(texts, pd.DataFrame) and _all_text(texts):
        parser = _ConstraintParser(names)
        parsed = [(text.strip(), parser.rows(text)) for text in texts]
        written = [text if len(own) == 1 else "" for text, own in parsed for _ in own]
        rows = np.array([row for _, own in parsed for row in own])
        matrix = rows[:, :-1]
        values = -rows[:, -1]
    else:
        matrix, values = _from_numbers(given, names)
        written = [""] * len(matrix)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("The hypothesis has a coefficient or a value that is NaN or infinite.")
    columns = np.flatnonzero(matrix.any(axis=0))
    if not len(columns):
        raise ValueError(f"The hypothesis involves none of the parameters: {listing(names)}.")
    labels = [
        text if "=" in text else _equation(row, value, names)
        for text, row, value in zip(written, matrix, values, strict=True)
    ]
    return Restrictions(columns, matrix[:, columns], values, labels)


def _equation(row: Array, value: float, names: Sequence[str]) -> str:
    """One row of Rβ = q as text, such as ``a - 2 * b = 0``."""
    terms = []
    for place in np.flatnonzero(row).tolist():
        factor = "" if abs(row[place]) == 1 else f"{abs(row[place]):g} * "
        terms.append(f"{'-' if row[place] < 0 else '+'} {factor}{names[place]}")
    return f"{' '.join(terms).removeprefix('+ ') or 0} = {value:zg}"


def _all_text(items: Any) -> bool:
    return {isinstance(item, str) for item in items} == {True}


def _from_numbers(given: Any, names: Sequence[str]) -> tuple[Array, Array]:
    is_pair = isinstance(given, tuple) and len(given) == 2 and np.iterable(given[0])
    matrix, values = given if is_pair else (given, None)
    matrix = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
    if isinstance(matrix, pd.DataFrame) and not isinstance(matrix.columns, pd.RangeIndex):
        if unknown := [str(name) for name in matrix.columns if name not in names]:
            raise ValueError(f"r_matrix has labels that name no parameter: {listing(unknown)}.")
        matrix = matrix.reindex(columns=names, fill_value=0.0)
    try:
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.asarray(0.0 if values is None else values, dtype=float).ravel()
    except (TypeError, ValueError) as error:
        raise TypeError(
            "r_matrix must be a vector, a matrix, a tuple (R, q), a constraint as text, or a "
            "list of such constraints."
        ) from error
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(
            f"r_matrix has the shape {matrix.shape}, but needs a column for each of the "
            f"{len(names)} parameters."
        )
    if len(values) not in (1, len(matrix)):
        raise ValueError(f"R has {len(matrix)} row(s), but q has {len(values)} values.")
    return matrix, np.broadcast_to(values, len(matrix))


class _ConstraintParser:
    """Turns text into rows of coefficients, each followed by a constant, that equal zero."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = [str(name) for name in names]
        self._places = {name: place for place, name in enumerate(self._names)}
        self._uses = Counter(self._names)
        self._lengths = sorted({len(name) for name in self._names} - {0}, reverse=True)

    def rows(self, text: str) -> list[Array]:
        try:
            tree = ast.parse(self._translate(text), mode="eval").body
            with np.errstate(all="ignore"):
                nodes = tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]
                return [row for node in nodes for row in self._equations(node)]
        except SyntaxError:
            problem = "an operator, a term or a parenthesis is missing or out of place"
        except (RecursionError, MemoryError):
            problem = "it is too long, so give it as a matrix"
        except ValueError as error:
            problem = str(error)
        raise ValueError(f"Cannot read the constraint {text[:200]!r}: {problem}.")

    def _translate(self, text: str) -> str:
        """The same in operators, numbers and the names p0, p1, … alone."""
        words = []
        ambiguous = []
        at = 0
        while at < len(text):
            if name := self._name_at(text, at):
                word = self._word_for(name)
                at = at + len(name)
                ambiguous += [name] if _NUMBER.fullmatch(name.lstrip("+-")) else []
            elif match := _QUOTED.match(text, at):
                word = self._word_for(match[1].replace("``", "`"))
                at = match.end()
            elif match := _OPERATOR.match(text, at):
                word = "==" if "=" in match[0] else match[0].strip()
                at = match.end()
            elif (match := _NUMBER.match(text, at)) and _END_OF_OPERAND.match(text, match.end()):
                word = repr(float(match[0])).replace("inf", "1e999")
                at = match.end()
            else:
                raise self._unknown(text[at:].split()[0])
            words.append(word)
        if ambiguous and sum(word.startswith("p") for word in words) > 1:
            raise ValueError(
                f"{ambiguous[0]} is both a number and a parameter. Put the parameter in "
                "backticks, or write the number in another way, such as with a trailing .00"
            )
        return " ".join(words).strip()

    def _name_at(self, text: str, at: int) -> str | None:
        """Labels can hold any character, so the longest name that fits is taken."""
        for length in self._lengths:
            name = text[at : at + length]
            if name in self._places and _END_OF_OPERAND.match(text, at + len(name)):
                return name
        return None

    def _word_for(self, name: str) -> str:
        if name not in self._places:
            raise self._unknown(name)
        if self._uses[name] > 1:
            raise ValueError(f"several parameters are named {name!r}, so give a matrix")
        return f"p{self._places[name]}"

    def _unknown(self, word: str) -> ValueError:
        if word in self._places or _NUMBER.fullmatch(word):
            return ValueError(f"one of + - * / = must follow {word!r}")
        return ValueError(f"{word!r} is not among the parameters: {listing(self._names)}")

    def _equations(self, node: ast.expr) -> list[Array]:
        if not isinstance(node, ast.Compare):
            return [self._linear(node)]
        return list(-np.diff([self._linear(n) for n in (node.left, *node.comparators)], axis=0))

    def _linear(self, node: ast.expr) -> Array:
        row = np.zeros(len(self._names) + 1)
        match node:
            case ast.Name(word):
                row[int(word[1:])] = 1.0
            case ast.Constant(float(value)):
                row[-1] = value
            case ast.UnaryOp(sign, operand):
                row = self._linear(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left, operator, right):
                row = _combine(self._linear(left), operator, self._linear(right))
            case _:
                raise SyntaxError
        return row


def _combine(left: Array, operator: ast.operator, right: Array) -> Array:
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if not left[:-1].any():
            return left[-1] * right
        case ast.Mult() if not right[:-1].any():
            return left * right[-1]
        case ast.Div() if not right[:-1].any():
            return left / right[-1]
    raise ValueError("it is not linear in the parameters")
