"""Totals, shares and weights that are not numbers of individuals."""

import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from skcat import LoglinearModel, Table, stats
from skcat.exceptions import DataWarning
from tests.table.messy.cases import records
from tests.table.test_records import convert

pytestmark = pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")

M = np.array([[20, 10, 5], [3, 30, 15], [2, 5, 40]])
X = records(M, [1, 2, 3])
GAPS = records(M, list("pqr")).assign(c=np.arange(130) % 2)
GAPS.loc[::13, "b"] = GAPS.loc[3::17, "a"] = None


def crosstab(text, **options):
    return Table(pd.read_csv(io.StringIO(text.replace("|", "\n")), index_col=0, **options))


def listed(text):
    return Table.from_records(pd.read_csv(io.StringIO(f"a,b,n|{text}".replace("|", "\n"))), "n")


TOTALS_OF_GAPS = pytest.mark.skipif(
    pd.__version__.startswith("2."),
    reason="pandas 2 gives a row of gaps no total, which is an error",
)


def weighted_margins(decimals):
    weights = np.random.default_rng(0).uniform(0.5, 2, 130)
    counts = pd.crosstab(X.a, X.b, weights * 130 / weights.sum(), aggfunc="sum", margins=True)
    return Table(counts.round(decimals))


@pytest.mark.parametrize(
    ("make", "total"),
    [
        (lambda: Table(pd.crosstab(GAPS.c, GAPS.b, dropna=False, margins=True)), 130),
        pytest.param(
            lambda: Table(pd.crosstab(GAPS.a, GAPS.b, dropna=False, margins=True)),
            130,
            marks=TOTALS_OF_GAPS,
        ),
        pytest.param(
            lambda: Table(pd.crosstab([GAPS.c, GAPS.b], X.a, dropna=False, margins=True)),
            130,
            marks=TOTALS_OF_GAPS,
        ),
        (lambda: Table(X.assign(n=1).pivot_table(None, "a", "b", "sum", margins=True)), 130),
        (lambda: weighted_margins(1), 130),
        (lambda: weighted_margins(2), 130),
        (lambda: crosstab("sex,yes,no,N|m,30,16,46|f,5,25,30"), 76),
        (lambda: crosstab("sex,yes,no|Base,35,41|m,30,16|f,5,25"), 76),
        (lambda: crosstab("sex,yes,no,Total (n)|m,30,16,46|f,5,25,30|Both sexes,35,41,76"), 76),
        (lambda: crosstab("a,none,some,all,Total|m,30,16,9,55|f,5,25,4,34"), 89),
        (
            lambda: crosstab("a,no,yes,All|f,20.4,11.3,31.8|m,9.2,25.4,34.6|All,29.7,36.7,66.4"),
            66.3,
        ),
        (lambda: crosstab("a,x,y|p,1,2|q,3,5|Subtotal,4,7|r,6,2|s,1,9|Subtotal,7,11"), 29),
        (lambda: crosstab("a,x,y|p,1,2|q,3,5|Total north,4,7|r,6,2|Total,10,9"), 19),
        (lambda: listed("p,x,18|p,y,7|p Total,,25|q,x,9|q,y,15|q Total,,24|Grand Total,,49"), 49),
        (lambda: listed("p,x,18|p,y,7|Subtotal,,25|q,x,9|q,y,15|Subtotal,,24|Total,,49"), 49),
        (lambda: listed("p,x,18|p,y,7|p,Sub-total,25|q,x,9|q,y,15|q,Sub-total,24"), 49),
        (lambda: listed("p,x,18|p,y,7|q,x,9|q,y,15|Total,Total,49"), 49),
    ],
)
def test_labelled_totals_that_add_up_are_dropped(make, total):
    with pytest.warns(DataWarning, match="Dropped the totals"):
        assert make().total == approx(total, abs=0.11)


@pytest.mark.parametrize(
    "make",
    [
        lambda: crosstab("a,x,y,All|f,20,11,32|m,9,25,35|All,30,37,66"),
        lambda: Table(pd.crosstab(X.a, X.b, margins=True).drop(index=2, columns=2)),
        lambda: crosstab("a,cured,N|m,30,46|f,5,30"),
        lambda: crosstab("a,cured,total|m,30,46|f,5,30"),
        lambda: crosstab("a,yes,no,sample|m,30,16,46|f,5,25,30"),
        lambda: crosstab("a,yes,no|UK,35,41|England,30,16|Wales,5,25"),
        lambda: crosstab("a,yes,no|m,30,16|f,5,25|,35,41"),
        lambda: Table([[30, 16, 46], [5, 25, 30]]),
        lambda: Table(pd.Series({"yes": 30, "no": 16, "N": 46})),
        lambda: listed("p,x,18|p,y,7|p,,25|q,x,9|q,y,15|q,,24|,,49"),
        lambda: listed("p,x,18|p,y,7|q,x,9|q,y,15|,,49"),
        lambda: Table.from_records(pd.concat([X, pd.DataFrame({"a": ["Total"], "b": [3]})])),
    ],
)
def test_other_totals_are_kept_with_a_warning(make):
    with pytest.warns(DataWarning, match="if (they are|it holds) totals"):
        make()


@pytest.mark.parametrize(
    "text",
    [
        "a,Y,?,N|m,30,1,46|f,5,2,30",
        "a,Y,N|m,30,46|f,5,30",
        "a,partial,total|m,30,46|f,5,30",
        "a,Subtotal gastrectomy,Total gastrectomy,Other|m,30,46,3|f,5,30,8",
        "a,left,right,both|m,3,4,46|f,5,2,30",
        "a,x,y,z|m,10,20,30|f,20,40,60",
    ],
)
def test_answers_are_not_totals(text):
    assert crosstab(text.replace("?", "U")).shape == (2, text.split("|")[0].count(","))


@pytest.mark.parametrize(
    "counts",
    [
        X.assign(n=1).pivot_table(index="a", columns="b", aggfunc="sum"),
        X.assign(n=1).pivot_table(index="a", columns="b", aggfunc=["sum"]),
        X.assign(n=1).pivot_table(index="b", columns="a", values=["n"], aggfunc="count").T,
        X.assign(people=1).pivot_table(index=["a", "b"], aggfunc="sum"),
        X.groupby(["a", "b"]).size().to_frame().unstack(),
    ],
)
def test_the_name_of_the_values_is_not_a_variable(counts):
    table = Table(counts)
    assert (table.names, table.to_numpy().tolist()) == (("a", "b"), M.tolist())
    assert stats.mantel_haenszel(table).statistic == approx(80.2661 * 129 / 130, abs=1e-3)


def test_a_pivot_of_several_values():
    counts = X.assign(n=1, age=2).pivot_table(index="a", columns="b", aggfunc="sum")
    with pytest.warns(DataWarning, match="'age', 'n'.*values="):
        Table(counts)
    assert Table(counts[["n"]], names=["a", "value", "b"]).shape == (3, 1, 3)
    assert Table(pd.concat({"m": counts.n, "f": counts.n}, axis=1)).shape == (3, 2, 3)


@pytest.mark.parametrize(("whole", "decimals"), [(1, 12), (1, 2), (100, 12), (100, 1)])
@pytest.mark.parametrize("within", ["index", "columns", "all"])
def test_shares(within, whole, decimals):
    shares = (pd.crosstab(X.a, X.b, normalize=within) * whole).round(decimals)
    for make in (
        lambda: Table(shares),
        lambda: Table(shares.to_numpy()),
        lambda: LoglinearModel().fit(shares.stack().reset_index(name="p"), sample_weight="p"),
    ):
        with pytest.warns(DataWarning, match=f"sum to {whole}[, ]"):
            make()


def test_percentages_beside_counts():
    with pytest.warns(DataWarning, match="'%' look like percentages"):
        crosstab("a,cases,%|m,30,40|f,45,60")


@pytest.mark.parametrize(
    "text",
    [
        "m;1.312;64|f;87;2.547",
        "m;1.312;2.064|f;1.087;2.547",
        "m;152.301;64|f;870;12",
        "m;1.350;64|f;87;30",
    ],
)
def test_points_that_mark_thousands(text):
    with pytest.warns(DataWarning, match="thousands='.'"):
        crosstab(f"s;yes;no|{text}", sep=";")
    assert crosstab(f"s;yes;no|{text}", sep=";", thousands=".", decimal=",").total > 1500


@pytest.mark.parametrize("engine", ["pandas", "polars_lazy"])
@pytest.mark.parametrize(
    ("name", "weights"),
    [
        ("w", np.linspace(4000.5, 90_000, 130)),
        ("w", np.full(130, 33.847)),
        ("PERWT", np.arange(20, 150)),
        ("pspwght", np.linspace(0.3, 2, 130)),
        ("weight", np.linspace(0.3, 1.7, 130)),
    ],
)
def test_survey_weights(engine, name, weights):
    with pytest.warns(DataWarning, match="survey weights.*130 rows"):
        Table.from_records(convert(X.assign(**{name: weights}), engine), name)


def test_a_crosstab_of_survey_weights():
    with pytest.warns(DataWarning, match="survey weights"):
        Table(pd.crosstab(X.a, X.b) * 1_964_199.31)
