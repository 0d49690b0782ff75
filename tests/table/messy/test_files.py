"""Files as people save them give the clean result, or a message that names the cause."""

import io
import unicodedata

import pandas as pd
import pytest
from pytest import approx

from skcat import Table
from skcat.exceptions import DataWarning
from tests.table.messy.cases import COUNTS, DRINKS, analyse, cells, records

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LARGE = COUNTS * 150
FRAMES = {
    "records": records(),
    "cells": cells(LARGE),
    "crosstab": pd.DataFrame(LARGE, pd.Index(DRINKS, name="a"), DRINKS).reset_index(),
}


def fit_file(layout, read, source, **options):
    if layout == "crosstab":
        return analyse("symmetry", Table(read(source, index_col=0, **options)))
    return analyse("symmetry", read(source, **options), "n" if layout == "cells" else None)


def fit_csv(layout, change, **options):
    text = change(FRAMES[layout].to_csv(index=False, lineterminator="\n"))
    return fit_file(layout, pd.read_csv, io.BytesIO(text.encode()), **options)


def clean(layout):
    return approx(analyse("symmetry", Table(COUNTS if layout == "records" else LARGE)))


@pytest.mark.parametrize("layout", FRAMES)
@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\n\n"),
        lambda text: text.replace("café", unicodedata.normalize("NFD", "café"), 1),
        lambda text: text.replace("milk", '"milk"'),
        lambda text: text.replace(",", ", "),
    ],
)
def test_harmless_changes(layout, change):
    assert fit_csv(layout, change) == clean(layout)


@pytest.mark.parametrize("layout", FRAMES)
def test_excel(layout, tmp_path):
    pytest.importorskip("openpyxl")
    FRAMES[layout].to_excel(tmp_path / "data.xlsx", index=False)
    assert fit_file(layout, pd.read_excel, tmp_path / "data.xlsx") == clean(layout)


@pytest.mark.parametrize(
    ("layout", "old", "new", "message"),
    [
        ("records", ",", ";", "sep=';'"),
        ("records", "a,b", "Survey,\na,b", "skiprows="),
        ("records", "tea,milk", "tea,", "missing values.*'b'"),
        ("cells", ",", ";", "'a;b;n'.*sep=';'"),
        ("cells", "a,b", "Survey,,\na,b", "skiprows="),
        ("cells", "1350", '"1,350"', "a=café, b=café.*thousands="),
        ("cells", "1350", "#DIV/0!", "a=café, b=café.*#DIV/0!"),
        ("cells", "1350", "", "a=café, b=café.*Write 0"),
        ("crosstab", ",", ";", "sep="),
        ("crosstab", "1350", "", "Write 0"),
        ("crosstab", "\nmilk", "\nMilk ", "case, spacing"),
    ],
)
def test_harmful_changes_are_named(layout, old, new, message):
    with pytest.raises((ValueError, DataWarning), match=message):
        fit_csv(layout, lambda text: text.replace(old, new))


@pytest.mark.parametrize("layout", ["cells", "crosstab"])
def test_points_that_mark_thousands(layout):
    def with_points(text):
        for count in LARGE[LARGE >= 1000]:
            text = text.replace(str(count), f"{count / 1000:.3f}")
        return text.replace(",", ";")

    with pytest.warns(DataWarning, match=r"1\.350.*thousands='\.'"):
        fit_csv(layout, with_points, sep=";")
    assert fit_csv(layout, with_points, sep=";", thousands=".", decimal=",") == clean(layout)


@pytest.mark.parametrize(
    "counts",
    [[120, 1.5, 300, 2.5], [120.25, 1.35, 300, 7], [120, 0.01, 300, 200], [120, 4 / 3, 300, 200]],
)
def test_fractional_counts_are_not_taken_for_thousands(counts):
    assert Table(pd.Series(counts)).total == approx(sum(counts))
