import numpy as np
import pytest

from skcat._numerics.keys import cell_numbers, gap_patterns, row_keys


@pytest.mark.parametrize("shape", [(3, 4), (127, 2, 129), (181, 181), (2,) * 31, (5,) * 20])
def test_cells_are_numbered_as_numpy_numbers_them(shape):
    codes = np.random.default_rng(0).integers(shape, size=(50, len(shape)))
    codes[0] = np.array(shape) - 1
    assert (cell_numbers(list(codes.T), shape, 50) == np.ravel_multi_index(codes.T, shape)).all()


@pytest.mark.parametrize("n_columns", [1, 9, 31, 32, 200])
def test_keys_sort_as_rows_with_gaps_do(n_columns):
    rng = np.random.default_rng(n_columns)
    # Rows that differ in few places agree for long, so that later columns must decide.
    codes = np.where(rng.random((300, n_columns)) < 2 / n_columns, rng.integers(-1, 3, (300, 1)), 2)
    keys = row_keys(list(codes.T.astype(np.int8)), [3] * n_columns)
    assert keys.min() >= 0
    ranks = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    assert (np.unique(keys, return_inverse=True)[1] == ranks).all()
    patterns = gap_patterns(codes)
    assert len(patterns) == len(np.unique(codes < 0, axis=0))
    for axes, rows in patterns:
        assert ((codes[rows] >= 0) == np.isin(np.arange(n_columns), axes)).all()
