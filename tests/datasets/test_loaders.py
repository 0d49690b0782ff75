import numpy as np
import pytest
from scipy.stats import chi2_contingency

from skcat import Table, datasets

pytestmark = pytest.mark.filterwarnings("error")

WITH_GAPS = {"crime", "crime_all", "drug_pairs", "hand", "infants", "perinatal", "six_cities"}
TABLES = [
    name for name in datasets.__all__ if getattr(datasets, name).__annotations__["return"] is Table
]


@pytest.mark.parametrize("loader", TABLES)
def test_order_is_declared_and_gaps_are_kept(loader):
    data = getattr(datasets, loader)()._data
    assert all(data.ordered)
    assert data.has_gaps == (loader.removeprefix("load_") in WITH_GAPS)


def test_vision_has_stuarts_margins():
    vision = datasets.load_vision()
    assert vision.categories["left"] == ["highest", "second", "third", "lowest"]
    assert vision.margin("right").to_numpy().tolist() == [1976, 2256, 2456, 789]
    assert vision.margin("left").to_numpy().tolist() == [1907, 2222, 2507, 841]


def test_mobility_has_the_published_asymmetry():
    mobility = datasets.load_mobility()
    counts = mobility.to_numpy()
    assert mobility.categories["son"] == [1, 2, 3, 4, 5]
    bowker = np.triu((counts - counts.T) ** 2 / (counts + counts.T)).sum()
    assert bowker == pytest.approx(37.2189, abs=5e-5)


def test_verdicts_have_the_published_conditional_independence():
    strata = datasets.load_verdicts().margin("verdict", "moral", "fault").to_numpy()
    pearson = sum(chi2_contingency(stratum).statistic for stratum in strata)
    assert pearson == pytest.approx(2.7986, abs=5e-5)


def test_framingham_is_labelled_by_scores():
    assert datasets.load_framingham().categories["pressure"][:2] == [111.5, 121.5]


def test_structural_zeros():
    assert datasets.load_calves()._data.zeros.tolist() == [[1, 0]]
    occupations = datasets.load_occupations()
    assert occupations.categories["respondent"] == ["white-collar", "manual", "farm"]
    assert occupations._data.zeros.tolist() == [[0, 0], [2, 2]]
    assert occupations.to_numpy()[0].tolist() == [0, 6313, 2776]


def test_ohio_has_the_published_numbers_of_children():
    ohio = datasets.load_ohio()
    assert ohio.groupby("smoke").id.nunique().tolist() == [350, 187]
    never = ohio.groupby(["smoke", "id"]).resp.sum().eq(0)
    assert never.groupby("smoke").sum().tolist() == [237, 118]


def test_koch_is_balanced():
    koch = datasets.load_koch()
    assert koch.groupby(["trt", "day"]).size().tolist() == [36] * 8
