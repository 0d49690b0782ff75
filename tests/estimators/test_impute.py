"""Multiple imputations carry the uncertainty of the parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skcat import SupplementedMarginsModel, Table
from skcat.datasets import load_crime
from tests.estimators.cases import FAMILIES, families, survey


def test_rubins_rules_give_the_ml_standard_errors():
    # With this much missing, draws from one fixed fit would understate the errors by half.
    table = Table([[40, 20], [15, 45]], ["a", "b"]).supplement(["a"], [500, 300])
    model = SupplementedMarginsModel().fit(table)
    draws = model.impute(table, n_draws=300, random_state=0)
    cells = [2 * draw.a.cat.codes + draw.b.cat.codes for draw in draws]
    shares = np.array([np.bincount(each) for each in cells]) / table.total
    within = (shares * (1 - shares)).mean(axis=0) / table.total
    errors = np.sqrt(within + (1 + 1 / len(draws)) * shares.var(axis=0, ddof=1))
    assert_allclose(errors, model.results_.bse, rtol=0.12)
    assert_allclose(shares.mean(axis=0), model.results_.params, atol=0.008)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_imputes(name):
    X, zeros = survey(), [(0, 2, "f"), (2, 0, "f")]
    X = X[((X.a - X.b).abs() < 2) | (X.g == "m")]
    X = X.assign(a=X.a.mask(X.index % 5 == 0), b=X.b.mask(X.index % 4 == 0))
    model = SupplementedMarginsModel(families(structural_zeros=zeros)[name]).fit(X)
    first, second = model.impute(X, n_draws=2, random_state=0)
    assert not first.equals(second) and first.notna().all(axis=None)
    assert first.where(X.notna()).equals(X)
    assert not set(first.itertuples(index=False, name=None)) & set(zeros)


def test_draws_are_seeded_and_leave_the_fit_alone():
    table = load_crime()
    model = SupplementedMarginsModel(random_state=1).fit(table)
    score = model.score(table)
    draws = model.impute(table)
    assert len(draws) == 5 and all(map(pd.DataFrame.equals, draws, model.impute(table, 5, 1)))
    assert not draws[0].equals(model.impute(table, 1, 2)[0])
    assert model.score(table) == score
    with pytest.raises(ValueError, match="n_draws"):
        model.impute(table, n_draws=0)


def test_weighted_rows_are_drawn_as_individuals():
    X = pd.DataFrame({"a": list("xxx"), "b": ["u", "v", None], "n": [500, 500, 1000]})
    (draw,) = SupplementedMarginsModel().fit(X, sample_weight="n").impute(X, 1, random_state=0)
    assert draw.shape == (2000, 2) and 900 < (draw.b == "u").sum() < 1100


def test_an_array_gives_frames():
    X = np.array([[0, 0], [1, 1], [1, np.nan]])
    (draw,) = SupplementedMarginsModel().fit(X).impute(X, 1, random_state=0)
    assert draw.to_dict("list") == {"x0": [0, 1, 1], "x1": [0, 1, 1]}
