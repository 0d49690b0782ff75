import re
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skcat._formula import (
    Categorical,
    Numeric,
    build_design,
    contrast_names,
    parse,
)
from skcat._limits import LimitError

CODINGS = ["dummy", "effect"]


def grid(origin=1, **sizes):
    """A full table's variables, labelled 1, 2, ... and scored from `origin`."""
    codes = np.indices(tuple(sizes.values())).reshape(len(sizes), -1)
    return {
        name: Categorical(row, range(1, size + 1), lambda size=size: np.arange(size) + origin)
        for (name, size), row in zip(sizes.items(), codes, strict=True)
    }


def design_of(text, columns, coding="dummy"):
    n_rows = len(next(iter(columns.values())).codes)
    return build_design(parse(text, list(columns)), columns, n_rows, coding)


def random_formulas(count):
    rng = np.random.default_rng(0)
    terms = [term for size in range(1, 6) for term in combinations("abcdx", size)]
    for _ in range(count):
        chosen = rng.choice(len(terms), rng.integers(1, 6), replace=False)
        yield "+".join(
            [rng.choice(["0", "1"]), *(":".join(rng.permutation(terms[i])) for i in chosen)]
        )


def test_columns_are_those_of_patsy():
    patsy = pytest.importorskip("patsy")
    columns = grid(a=3, b=2, c=4, d=2)
    data = {name: (column.codes + 1).astype(str) for name, column in columns.items()}
    data["x"], data["z"] = np.random.default_rng(1).normal(size=(2, 48))
    columns |= {name: Numeric(data[name]) for name in "xz"}
    written = ["a*b*c", "(d+b+c+a)**3", "a/b/c", "x*a + z", "x*z*b", "(a+b)*(c+d) - 1", "a:b:c:d"]
    for text in [*written, *random_formulas(120)]:
        expected, design = patsy.dmatrix(text, data), design_of(text, columns)
        assert design.names == expected.design_info.column_names, text
        assert_allclose(design.matrix.toarray(), expected)
        slices = expected.design_info.term_name_slices
        assert design.terms == {name: list(range(at.start, at.stop)) for name, at in slices.items()}


def test_effect_coding_is_that_of_patsy():
    patsy = pytest.importorskip("patsy")
    columns = grid(a=3, b=2, c=4)
    data = {name: (column.codes + 1).astype(str) for name, column in columns.items()}
    expected = patsy.dmatrix("C(a, Sum)*C(b, Sum)*C(c, Sum)", data)
    names = [re.sub(r"C\((.), Sum\)", r"\1", name) for name in expected.design_info.column_names]
    design = design_of("a*b*c", columns, "effect")
    assert design.names == names
    assert_array_equal(design.matrix.toarray(), expected)


@pytest.mark.parametrize("coding", CODINGS)
def test_contrasts_match_the_design(coding):
    design = design_of("a", grid(a=4), coding)
    contrasts = {"dummy": np.eye(4, 3, k=-1), "effect": np.vstack([np.eye(3), -np.ones(3)])}
    assert_array_equal(design.matrix.toarray()[:, 1:], contrasts[coding])
    assert design.names[1:] == contrast_names("a", [1, 2, 3, 4], coding)


@pytest.mark.parametrize("coding", CODINGS)
def test_without_an_intercept_each_level_has_a_column(coding):
    design = design_of("0 + a", grid(a=3), coding)
    assert design.names == ["a[1]", "a[2]", "a[3]"]
    assert_array_equal(design.matrix.toarray(), np.eye(3))


@pytest.mark.parametrize("coding", CODINGS)
def test_terms_without_columns(coding):
    design = design_of("a*b + uniform(c)", grid(a=1, b=2, c=2), coding)
    assert design.terms == {"Intercept": [0], "b": [1]}
    assert design_of("0", grid(a=3), coding).matrix.shape == (3, 0)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("linear(a):linear(b)", ["linear(a):linear(b)"]),
        ("a:linear(b)", ["a[T.2]:linear(b)", "a[T.3]:linear(b)"]),
        ("linear(a)", []),
        ("diag(a, b)", ["diag(a, b)[1]", "diag(a, b)[2]", "diag(a, b)[3]"]),
        ("symm(a, b)", ["symm(a, b)[1:2]", "symm(a, b)[1:3]", "symm(a, b)[2:3]"]),
    ],
)
def test_names_of_special_terms(text, names):
    assert design_of(f"{text} + a + b", grid(a=3, b=3)).names[5:] == names


def test_values_of_special_terms():
    columns = grid(a=3, b=3)
    a, b = (column.codes + 1 for column in columns.values())
    for text, name, expected in [
        ("linear(a):linear(b)", "linear(a):linear(b)", a * b),
        ("a + b + a:linear(b)", "a[T.2]:linear(b)", (a == 2) * b),
        ("diag(a, b)", "diag(a, b)[2]", (a == 2) & (b == 2)),
        ("symm(a, b)", "symm(a, b)[1:3]", a * b == 3),
    ]:
        design = design_of(text, columns)
        assert_array_equal(design.matrix.toarray()[:, design.names.index(name)], expected)


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("size", [4, 15])
@pytest.mark.parametrize("origin", [1, 2000])
def test_classical_models_have_their_degrees_of_freedom(size, coding, origin):
    for text, df in {
        "symm(a, b)": size * (size - 1) // 2,
        "a + b + symm(a, b)": (size - 1) * (size - 2) // 2,
        "a + b + symm(a, b) + diag(a, b) + linear(a):linear(b)": (size - 1) * (size - 2) // 2,
        "symm(a, b) + linear(a) + linear(b)": size * (size - 1) // 2 - 1,
        "a + b + diag(a, b)": (size - 1) ** 2 - size,
        "a + b + linear(a):linear(b)": (size - 1) ** 2 - 1,
        "a + b + a:linear(b) + linear(a):b": (size - 2) ** 2,
        "a*b + symm(a, b)": 0,
    }.items():
        matrix = design_of(text, grid(origin, a=size, b=size), coding).matrix.toarray()
        unit = matrix / np.linalg.norm(matrix, axis=0)
        assert matrix.shape[1] == np.linalg.matrix_rank(unit) == size**2 - df, text


@pytest.mark.parametrize("size", [3, 9])
def test_dropped_columns_are_those_that_add_no_rank(size):
    rng = np.random.default_rng(size)
    present = rng.random(size * size * 3) < 0.7
    columns = {
        name: Categorical(column.codes[present], column.labels, column.scores)
        for name, column in grid(a=size, b=size, c=3).items()
    }
    plain = design_of("a*c + b*c", columns).matrix.toarray()
    candidates = design_of("0 + symm(a, b):c", columns)
    stacked = np.hstack([plain, candidates.matrix.toarray()])
    ends = range(plain.shape[1], stacked.shape[1] + 1)
    gains = np.diff([np.linalg.matrix_rank(stacked[:, :end]) for end in ends])
    design = design_of("a*c + b*c + symm(a, b):c", columns)
    assert design.names[plain.shape[1] :] == list(np.array(candidates.names)[gains > 0])


def test_symmetry_of_three_variables():
    assert design_of("symm(a, b, c)", grid(a=3, b=3, c=3)).matrix.shape == (27, 10)


def test_linear_of_a_numeric_is_the_same_slope():
    columns = grid(a=3) | {"x": Numeric(np.array([0.0, 2.0, 7.0]))}
    assert design_of("x + linear(x)", columns).names == ["Intercept", "x"]
    assert_array_equal(design_of("0 + linear(x)", columns).matrix.toarray().ravel(), [0, 2, 7])


def test_scores_are_asked_for_only_by_linear():
    columns = {"a": Categorical(np.arange(2), ["x", "y"], scores=None)}
    assert design_of("a", columns).names == ["Intercept", "a[T.y]"]


@pytest.mark.parametrize("coding", CODINGS)
def test_thousands_of_levels(coding):
    design = design_of("a + linear(b) + linear(a)", grid(a=2000, b=8), coding)
    assert design.matrix.shape == (16_000, 2001)
    assert design.names[-1] == "linear(b)"


def test_large_designs_are_refused():
    last = Categorical(np.full(100, 899), range(900), scores=None)
    columns = dict.fromkeys("abc", last)
    for text in ["a:b:c", "symm(a, b, c)"]:
        with pytest.raises(LimitError, match="parameters"):
            design_of(text, columns)
    with pytest.raises(LimitError, match="matrix entries"):
        design_of("a*b", columns, "effect")


def test_bad_input():
    columns = grid(a=2, b=3) | {"x": Numeric(np.full(6, np.nan))}
    for text, cause in [
        ("diag(a, b)", "same categories"),
        ("symm(a, x)", "numeric"),
        ("x", "finite"),
    ]:
        with pytest.raises(ValueError, match=cause):
            design_of(text, columns)
    with pytest.raises(ValueError, match="'dummy' or 'effect'"):
        design_of("1", columns, "helmert")
    with pytest.raises(ValueError, match="'dummy' or 'effect'"):
        contrast_names("a", [1, 2, 3], "helmert")
