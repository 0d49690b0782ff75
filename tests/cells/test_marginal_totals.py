"""Marginal totals by matrix products, against sums of slices."""

import numpy as np
import pytest

from skcat._cells.marginal_totals import MarginalTotals, marginal_totals


@pytest.mark.parametrize(
    ("shape", "by_halves"),
    [((3, 2, 4), False), ((40, 3), False), ((4,) * 9, True), ((50, 1, 3, 7, 2, 5, 11), True)],
)
@pytest.mark.parametrize("share_named", [0.0, 0.3, 1.0])
def test_totals_and_their_transpose(shape, by_halves, share_named):
    rng = np.random.default_rng(0)
    table = rng.random(shape)
    cells = rng.integers(shape, size=(30, len(shape)))
    cells *= rng.random(cells.shape) < share_named
    totals = marginal_totals(shape, np.ravel_multi_index(tuple(cells.T), shape))
    assert (type(totals) is not MarginalTotals) == by_halves
    slices = [tuple(level or slice(None) for level in cell) for cell in cells]
    np.testing.assert_allclose(totals.of(table.ravel()), [table[each].sum() for each in slices])
    values, expected = rng.random(len(cells)), np.zeros(shape)
    for each, value in zip(slices, values, strict=True):
        expected[each] += value
    np.testing.assert_allclose(totals.spread(values), expected.ravel())
