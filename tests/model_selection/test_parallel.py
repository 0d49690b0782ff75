import os

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skcat import LoglinearModel
from skcat.model_selection import StepwiseLoglinear, TableSearchCV, cross_val_table, margin_scorer


def scores_of(table, n_jobs):
    settings = {"cv": 3, "random_state": 0, "n_jobs": n_jobs}
    grid, scorer = {"formula": [".", ".**2"]}, margin_scorer([("a", "b")])
    search = TableSearchCV(LoglinearModel(), grid, scoring=scorer, **settings).fit(table)
    return [
        *cross_val_table(LoglinearModel(), table, **settings),
        *search.cv_results_["mean_test_score"],
        *StepwiseLoglinear(criterion="cv", **settings).fit(table).path_["cv_score"],
    ]


def test_threads_give_the_same_answer(chain):
    with joblib.parallel_config(backend="threading"):
        assert_allclose(scores_of(chain, 2), scores_of(chain, 1), rtol=1e-13)


def test_a_cluster_gives_the_same_answer(chain, dask_client):
    expected = scores_of(chain, None)
    with joblib.parallel_config(backend="dask", client=dask_client):
        assert_allclose(scores_of(chain, -1), expected, rtol=1e-13)


def test_folds_run_on_the_cluster_and_their_warnings_return(chain, dask_client):
    model = LoglinearModel(".**2", max_iter=1)
    with (
        joblib.parallel_config(backend="dask", client=dask_client),
        pytest.warns(ConvergenceWarning),
    ):
        places = cross_val_table(model, chain, scoring=lambda m, X: os.getpid(), n_jobs=-1)
    assert set(places) <= set(dask_client.run(os.getpid).values())


def test_a_dask_frame_is_tabulated_on_the_cluster(chain, dask_client):
    import dask
    import dask.dataframe as dd
    from distributed import get_worker

    def only_on_a_worker(part):
        get_worker()  # raises anywhere else
        return part

    records = chain.to_records().astype(int)
    frame = dd.from_pandas(records, npartitions=4).map_partitions(only_on_a_worker, meta=records)
    with dask.config.set(scheduler=dask_client):
        results = LoglinearModel().fit(frame).results_
    pd.testing.assert_series_equal(
        results.fittedvalues, LoglinearModel().fit(records).results_.fittedvalues
    )


def test_a_backend_that_cannot_stream_results(chain):
    with joblib.parallel_config(backend="multiprocessing"):
        scores = cross_val_table(LoglinearModel(), chain, random_state=0)
    assert_allclose(scores, cross_val_table(LoglinearModel(), chain, random_state=0))


def test_threads_lose_no_warning(chain):
    grid = {"max_iter": [1, 1000]}
    search = TableSearchCV(LoglinearModel(".**2"), grid, cv=2, n_jobs=2, refit=False)
    for _ in range(15):
        with joblib.parallel_config(backend="threading"), pytest.warns(ConvergenceWarning):
            search.fit(chain)
