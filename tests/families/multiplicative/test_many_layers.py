"""`unidiff` with many layers is fitted by block elimination, which must change no result."""

import numpy as np
import pandas as pd
import pytest

from skcat import LogMultiplicativeModel, SupplementedMarginsModel, Table
from skcat._nonlinear import predictor

pytestmark = pytest.mark.filterwarnings("ignore::skcat.exceptions.BoundaryWarning")


def layered_counts(n_layers=5):
    scores = np.linspace(-1, 1, 4)
    logs = np.multiply.outer(np.outer(scores, scores), np.linspace(1.2, 0.3, n_layers))
    return np.random.default_rng(0).poisson(12 * np.exp(logs))


def empty_margins():
    counts = layered_counts()
    counts[1, :, 2] = 0
    counts[:, :, 3] = 0
    counts[0, 3, :] = 0
    return Table(counts, ["a", "b", "c"])


def with_gaps():
    X = Table(layered_counts(), ["a", "b", "c"]).to_records()
    return X.assign(c=X["c"].mask(np.arange(len(X)) % 9 == 0))


UNIDIFF = LogMultiplicativeModel("unidiff(a, b, c)", n_init=2, random_state=0)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (UNIDIFF, Table(layered_counts(), ["a", "b", "c"])),
        (UNIDIFF, empty_margins()),
        (SupplementedMarginsModel(UNIDIFF), with_gaps()),
        (
            LogMultiplicativeModel("unidiff(a, b, c) + diag(a, b):c", coding="effect", n_init=1),
            Table(layered_counts(), ["a", "b", "c"]),
        ),
    ],
)
def test_block_elimination_agrees_with_the_dense_factorisation(model, data, monkeypatch):
    dense = model.fit(data).results_
    expected = dense.summary_frame()[["estimate", "se"]]
    monkeypatch.setattr(predictor, "_MOST_DENSE_PARAMETERS", 0)
    layered = model.fit(data).results_
    assert layered._fit.statement.hypothesis.joint.predictor.layers is not None
    assert layered.converged
    assert (layered.deviance, layered.df_resid) == (pytest.approx(dense.deviance), dense.df_resid)
    pd.testing.assert_frame_equal(layered.summary_frame()[["estimate", "se"]], expected, atol=1e-5)
    assert np.allclose(np.diag(layered.cov_params()), layered.bse**2, equal_nan=True)
