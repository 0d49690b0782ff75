import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skcat._formula import (
    Formula,
    TermFactor,
    close_hierarchy,
    parse,
    quote,
    response_of,
    term_name,
)
from skcat._limits import LimitError

NAMES = list("abcd")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)


def spelled(terms):
    return " ".join(map(term_name, terms))


def numbered(count):
    return [f"x{i}" for i in range(count)]


@pytest.mark.parametrize(
    ("text", "terms", "intercept"),
    [
        ("b:a + a:b + c", "c b:a", True),
        ("a*b*c - a:b:c", "a b c a:b a:c b:c", True),
        ("(a + b + c)^2", "a b c a:b a:c b:c", True),
        ("(a + b)/c", "a b a:b:c", True),
        ("a + b:c**2", "a b:c", True),
        ("Freq ~ .-b", "a c d", True),
        ("~a:.", "a a:b a:c a:d", True),
        ("0", "", False),
        ("1", "", True),
        ("-1 + a", "a", False),
        ("a + -1", "a", False),
        ("(a - 1) + b", "a b", False),
        ("0 + a + 1", "a", True),
        ("linear (a):b + uniform(`c`)", "uniform(c) linear(a):b", True),
        ("diag(a,b) + symm( a, b , c )", "diag(a, b) symm(a, b, c)", True),
    ],
)
def test_expansion(text, terms, intercept):
    formula = parse(text, NAMES)
    assert (spelled(formula.terms), formula.intercept) == (terms, intercept)


def test_formula_describes_itself():
    assert parse("a:b + uniform(c)", NAMES).is_plain
    assert not parse("a + linear(b)", NAMES).is_plain
    assert parse("a + diag(b, d)", NAMES).variables == {"a", "b", "d"}


def test_response():
    assert response_of("Freq ~ a") == "Freq"
    assert response_of("`n ~ people` ~ a") == "n ~ people"
    assert response_of("~ a") is response_of("`a~b` + c") is None


def test_accents_need_no_backticks():
    names = ["âge", "e\u0301tat", "लिंग", "Sepal.Length", "in"]
    assert parse("+".join(names), names).variables == set(names)


def test_a_variable_is_not_mistaken_for_a_term():
    formula = parse("a:b + `a:b` + Intercept", ["a", "b", "a:b", "Intercept"])
    assert spelled(formula.terms) == "`a:b` `Intercept` a:b"


@seeded
@given(st.text() | st.text("`\\.01 a,()"))
def test_any_name_can_be_quoted(name):
    formula = parse(f"{quote(name)}:linear({quote(name)})", [name])
    assert formula.terms == ((TermFactor("factor", (name,)), TermFactor("linear", (name,))),)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" ", "empty"),
        ("a + e", "unknown variable, 'e'.*a, b, c, d"),
        ("log(a)", "unknown function 'log'.*linear, diag, symm, uniform"),
        ("a +", "missing after '\\+'"),
        ("a * * b", "character 5.*term is missing"),
        ("a b", "operator is missing"),
        ("linear(a + b)", "only variables"),
        ("(a", "never closed"),
        ("a)", "never opened"),
        ("`a", "backtick is never closed"),
        ("a + b ~ c", "count column"),
        ("a | b", "no meaning"),
        ("a + 2", "not a term"),
        ("a:1", "added or subtracted"),
        ("a**b", "positive integer"),
        ("a**0", "positive integer"),
        ("a**1.5", "positive integer"),
        ("diag(a)", "two or more"),
        ("symm(a, a)", "all different"),
        ("linear(a, b)", "one variable"),
        ("uniform(a)*b", "alone"),
    ],
)
def test_errors_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse(text, NAMES)


@pytest.mark.parametrize("template", ["{}", "{{{}}}", "linear({})", "{} ~ a"])
def test_python_is_not_run(template, tmp_path):
    path = tmp_path / "made"
    with pytest.raises(ValueError, match="Cannot read"):
        parse(template.format(f"open({str(path)!r}, 'w')"), NAMES)
    assert not path.exists()


PIECES = [*"abc.012+-:*/^()~`, ", "**", "linear(a)", "symm(", "uniform(b)"]
EXPRESSIONS = st.recursive(
    st.sampled_from([*"abc.012", "linear(a)", "diag(a, b)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{}{}{}", "({}{}{})", "(-{}){}{}"]),
        inner,
        st.sampled_from([*"+-:*/^", "**", "+-"]),
        inner,
    ),
    max_leaves=8,
)


@seeded
@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join) | EXPRESSIONS)
def test_any_text_gives_a_formula_or_a_value_error(text):
    try:
        formula = parse(text, NAMES)
    except ValueError as error:
        assert "formula" in str(error)
    else:
        assert isinstance(formula, Formula)
        assert formula.variables <= set(NAMES)
        assert len(set(map(frozenset, formula.terms))) == len(formula.terms)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (".**20", "expanded terms"),
        ("*".join(numbered(26)), "expanded terms"),
        (":".join("." * 10), "expanded terms"),
        ("(" * 31 + "x0" + ")" * 31, "nesting"),
        ("x0+" * 7000 + "x0", "characters"),
        ("+".join([".**3"] * 100), "steps"),
    ],
    ids=range(6),
)
def test_large_formulas_are_refused(text, limit):
    with pytest.raises(LimitError, match=limit):
        parse(text, numbered(40))


def test_large_formulas_within_the_limits():
    assert len(parse(".**2", numbered(100)).terms) == 5050
    assert len(parse(".**20", NAMES).terms) == len(parse(".^" + "9" * 5000, NAMES).terms) == 15
    chain = " + ".join(f"x{i}*x{i + 1}" for i in range(1000))
    assert len(parse(chain, numbered(1001)).terms) == 2001


def test_close_hierarchy():
    closed = close_hierarchy(parse("b:a:c + d:linear(a) + a:d", NAMES).terms)
    assert spelled(closed) == "a d b c d:linear(a) a:d b:a b:c a:c b:a:c"
    with pytest.raises(LimitError, match="expanded terms"):
        close_hierarchy(parse(":".join(numbered(40)), numbered(40)).terms)
