import numpy as np
import pytest

from skcat import Table
from tests.benchmarks.calibration.rows.selection import draw


@pytest.fixture(scope="package")
def chain():
    """A sample from a*b + b*c + d."""
    return draw(np.random.default_rng(1), 20_000)


@pytest.fixture(scope="package")
def ragged():
    """Records in which the first rater never says 2."""
    return Table([[20, 6, 3], [5, 25, 9]], ["a", "b"]).to_records().astype(int)
