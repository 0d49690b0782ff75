import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import chi2_contingency

from skcat import Table
from skcat._table import as_table
from skcat.exceptions import DataWarning

pytestmark = pytest.mark.filterwarnings("error::skcat.exceptions.DataWarning")

COUNTS = [[18, 7], [9, 16]]
RECORDS = Table(COUNTS, ["a", "b"], {"a": ["p", "q"], "b": ["x", "y"]}).to_records().astype(str)
CELLS = "a,b,n\np,x,18\np,y,7\nq,x,9\nq,y,16\n"


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Table(pd.crosstab(RECORDS.a, RECORDS.b, margins=True)),
        lambda: Table(read("a,x,y\np,18,7\nq,9,16\nTOTAL ,27,23", index_col=0)),
        lambda: Table(read("a,x,y,Row total\np,18,7,25\nq,9,16,25", index_col=0)),
        lambda: Table.from_records(read(CELLS + "Total,,50"), "n"),
        lambda: Table.from_records(read(CELLS + "p,Sum,25\nq,Sum,25"), "n"),
    ],
)
def test_totals_are_dropped(make):
    with pytest.warns(DataWarning, match="Dropped the totals"):
        counts = make().to_numpy()
    assert chi2_contingency(counts, correction=False).statistic == pytest.approx(6.521739)
    assert_array_equal(counts, COUNTS)


def test_totals_of_a_three_way_crosstab_are_dropped():
    counts = np.arange(1, 9).reshape(2, 2, 2)
    records = Table(counts).to_records().astype(int)
    with pytest.warns(DataWarning, match="Dropped the totals"):
        table = Table(pd.crosstab([records.x0, records.x1], records.x2, margins=True))
    assert_array_equal(table.to_numpy(), counts)


def test_doubtful_totals_are_kept_with_a_warning():
    with pytest.warns(DataWarning, match="not exactly the sums"):
        assert Table(read("a,x,y\np,18,7\nq,9,16\nTotal,28,23", index_col=0)).total == 101
    with pytest.warns(DataWarning, match="last row and column"):
        assert Table(pd.crosstab(RECORDS.a, RECORDS.b, margins=True).to_numpy()).total == 200


def test_real_categories_are_not_totals():
    assert Table(pd.Series({"none": 5, "some": 5, "all": 10})).total == 20
    assert Table(pd.Series({"none": 5, "partial": 5, "total": 30})).total == 40
    counts = pd.Series({"none": 5, "partial": 5, "total": 10})
    assert Table(counts, categories={0: counts.index}).total == 20


def test_a_header_is_read_like_the_row_labels():
    table = Table(read("a, 1, 2, 3\n1,5,2,1\n2,3,6,2\n3,1,2,7", index_col=0))
    assert table.categories == {"a": [1, 2, 3], "x1": [1, 2, 3]}


def test_empty_lines_of_a_spreadsheet_are_ignored():
    assert_array_equal(Table.from_records(read(CELLS + ",,\n,,\n"), "n").to_numpy(), COUNTS)
    assert_array_equal(Table(read("a,x,y,\np,18,7,\n,,,\nq,9,16,", index_col=0)).to_numpy(), COUNTS)


def test_a_crosstab_survives_excel(tmp_path):
    pytest.importorskip("openpyxl")
    path = tmp_path / "table.xlsx"
    pd.crosstab(RECORDS.a, RECORDS.b).to_excel(path)
    assert_array_equal(Table(pd.read_excel(path, index_col=0)).to_numpy(), COUNTS)


def test_blank_text_is_missing():
    blanks = pd.DataFrame({"a": ["", " "] * 5, "b": ["\xa0", ""] * 5})
    data = as_table(pd.concat([RECORDS, blanks]))
    assert data.shape == (2, 2)
    assert (data.codes[0].tolist(), data.counts[0]) == ([-1, -1], 10)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([["Yes"], ["yes"], ["yes "], ["no"]], "'Yes', 'yes'\\. "),
        ([["yes"], ["yes."], ["no"]], "full stop"),
        ([["a"], ["b"], ["nan"]], "'nan'.*missing"),
        ([["1"], ["2"], ["-"]], "'-'.*missing"),
        (COUNTS, r"Table\(X\)"),
        ([[3, 1], [1, 3]], r"Table\(X\)"),
        ([[14, 0], [0, 9]], r"Table\(X\)"),
        ([[10, 8, 0], [2, 10, 8], [0, 2, 10]], r"Table\(X\)"),
        ([[5, 5], [5, 5]], r"Table\(X\)"),
        (pd.crosstab(RECORDS.a, RECORDS.b), r"Table\(X\)"),
        (pd.crosstab(RECORDS.a, RECORDS.b).reset_index(), r"Table\(X\)"),
        (read(CELLS), "'n' looks like counts"),
        (read(CELLS.replace(",n", ",Freq")).drop(columns="b"), "'Freq' looks like counts"),
        (read(CELLS.replace(",n", ",people")), "'people' looks like counts"),
        (RECORDS.assign(id=range(50)), "many values of 'id'"),
        (RECORDS.assign(id=[f"p{i}" for i in range(50)]), "many values of 'id'"),
        (np.random.default_rng(0).normal(size=(5000, 1)).round(2), "many values of 'x0'"),
        (read(RECORDS.to_csv()), "index_col=0"),
        (read(RECORDS.to_csv(index=False, sep=";")), "sep=';'"),
        (read(RECORDS.to_csv(index=False) * 2), "repeats the header"),
    ],
)
def test_doubtful_records(X, message):
    with pytest.warns(DataWarning, match=message):
        as_table(X)


def test_weights_left_among_the_variables():
    with pytest.warns(DataWarning, match="'n' holds the weights"):
        as_table(read(CELLS), read(CELLS).n)


def test_doubtful_counts():
    with pytest.warns(DataWarning, match="no row labels"):
        Table(read("a,1,2\n1,18,7\n2,9,16"))
    with pytest.warns(DataWarning, match="proportions"):
        Table(pd.crosstab(RECORDS.a, RECORDS.b, normalize=True))


@pytest.mark.parametrize("n_rows", [12, 20, 50, 500])
@pytest.mark.parametrize("labels", [[0, 1], [1, 2, 3, 4, 5], [10, 20, 30], range(11), ["a", "b"]])
def test_clean_records_give_no_warning(n_rows, labels):
    rng = np.random.default_rng(0)
    for n_variables in (1, 2, 3, 8):
        assert as_table(rng.choice(labels, (n_rows, n_variables))).total == n_rows


def test_a_variable_may_be_named_count():
    rows = np.random.default_rng(0).integers(3, size=(60, 3))
    assert as_table(pd.DataFrame(rows, columns=["level", "margin", "count"])).shape == (3, 3, 3)


def test_matched_pairs_are_not_identifiers():
    assert as_table([[pair, member] for pair in range(200) for member in "ab"]).shape == (200, 2)
