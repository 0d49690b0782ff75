"""Rows that time latent models. Each docstring is printed under the table."""

import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

from skcat import LatentClassModel, LatentMarkovModel, Table
from tests.benchmarks.speed.measuring import Run, timed, timed_in_r
from tests.benchmarks.speed.report import Check, Line

N_STARTS, N_CLASSES, N_CATEGORIES, MISSING = 10, 5, 4, 0.1
WORK = "5 latent classes, {:,}, {} × 4, gaps"


def _answers(chances, rng, missing=MISSING):
    """Columns v0, v1, … drawn from chances (person, column, category), with gaps at random."""
    codes = (rng.random((*chances.shape[:2], 1)) > chances.cumsum(axis=2)[:, :, :-1]).sum(axis=2)
    return pd.DataFrame(codes).add_prefix("v").mask(rng.random(codes.shape) < missing)


def classes(n_people=10_000, n_items=20, seed=0):
    """Classes of unequal sizes, whose chances of each answer are uniform on the simplex."""
    rng = np.random.default_rng(seed)
    profiles = rng.dirichlet(np.ones(N_CATEGORIES), (N_CLASSES, n_items))
    sizes = np.arange(N_CLASSES) + 2.0
    return _answers(profiles[rng.choice(N_CLASSES, n_people, p=sizes / sizes.sum())], rng)


def chain(n_waves, n_people=2_000, seed=0):
    """Three states that are kept 85% of the time, and reported rightly 80% of the time."""
    rng = np.random.default_rng(seed)
    steps = rng.choice(3, (n_people, n_waves), p=[0.85, 0.1, 0.05])
    steps[:, 0] = rng.integers(3, size=n_people)
    return _answers((0.1 + 0.7 * np.eye(3))[steps.cumsum(axis=1) % 3], rng)


def _fit(model, table, wanted):
    with warnings.catch_warnings(action="ignore"):
        results = model.fit(table).results_
    getattr(results, wanted)
    return results


def _timed(model, records, wanted="bse"):
    model = model.set_params(n_init=N_STARTS, random_state=0)
    return timed(partial(_fit, model, Table.from_records(records), wanted))


def _as_high(ours, theirs):
    return Check("llf short by", max(theirs - ours, 0.0), 0.01)


def _in_stepmix(ours, n_classes, *data, **options):
    """StepMix's run, and the check that our maximum is as high."""
    if not find_spec("stepmix"):
        return Run(absence="SKIPPED: stepmix is not installed"), []
    from stepmix.stepmix import StepMix

    options |= {"n_init": N_STARTS, "random_state": 0, "progress_bar": 0}
    peer = StepMix(n_classes, measurement="categorical_nan", **options)
    with warnings.catch_warnings(action="ignore"):
        theirs = timed(partial(peer.fit, *data))
    return theirs, [_as_high(ours.value.llf, peer.score(*data) * len(data[0]))]


def polca():
    """The answers are drawn from five classes, and 10% are missing. Each side makes ten
    starts. poLCA has ``nrep=10`` and ``na.rm=FALSE``."""
    records = classes()
    ours, theirs = _timed(LatentClassModel(N_CLASSES), records), timed_in_r("poLCA", records + 1)
    checks = [_as_high(ours.value.llf, theirs.value["llf"].item())] if theirs.value else []
    yield Line(WORK.format(*records.shape), "poLCA", ours, theirs, 10, checks)


def stepmix():
    """The same data. StepMix has ``n_init=10``, and gives no standard errors."""
    records = classes()
    ours = _timed(LatentClassModel(N_CLASSES), records, "params")
    theirs, checks = _in_stepmix(ours, N_CLASSES, records)
    yield Line(WORK.format(*records.shape) + ", no errors", "StepMix", ours, theirs, 50, checks)


def latent_scaling():
    """The fit of `polca` with ten times the people or the items, and a latent chain with ten
    times the waves. With 200 items the covariance is of 3,000 parameters."""
    model = LatentClassModel(N_CLASSES)
    for shape, wanted in ((100_000, 20), "bse"), ((10_000, 200), "llf"), ((10_000, 200), "bse"):
        theirs, ours = _timed(model, classes(), wanted), _timed(model, classes(*shape), wanted)
        work = WORK.format(*shape) + ", fit alone" * (wanted == "llf")
        yield Line(work, "10,000, 20 × 4", ours, theirs, 1 / 15)
    theirs, ours = (_timed(LatentMarkovModel(3), chain(n_waves)) for n_waves in (10, 100))
    work = "latent chain, 2,000, 100 × 3, gaps"
    yield Line(work, "10 waves", ours, theirs, 1 / 15)


def with_covariate(n_people=5_000, seed=0):
    """Three classes whose logits have the slopes 0, 1 and −1 in x, and 12 items with no gaps."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n_people)
    member = (np.outer(x, [0, 1, -1]) + rng.gumbel(size=(n_people, 3))).argmax(axis=1)
    profiles = rng.dirichlet(np.ones(N_CATEGORIES), (3, 12))
    return _answers(profiles[member], rng, missing=0.0).assign(x=x)


def latent_covariates():
    """Three classes with a continuous covariate, from the data frame to the standard errors. Each
    side makes ten starts. StepMix fits the covariate jointly, and gives no standard errors."""
    records = with_covariate()
    items = records.drop(columns="x")
    work = "3 latent classes, 5,000, 12 × 4, covariate"

    def own(X, **options):
        model = LatentClassModel(3, n_init=N_STARTS, random_state=0, **options)
        return timed(partial(_fit, model, X, "bse"))

    ours = own(records, covariates="x")
    theirs = timed_in_r("poLCA", (items + 1).assign(x=records["x"]), job="latent_covariate")
    checks = [_as_high(ours.value.llf, theirs.value["llf"].item())] if theirs.value else []
    yield Line(work, "poLCA", ours, theirs, 10, checks)
    covariate = {"structural": "covariate", "structural_params": {"method": "newton-raphson"}}
    theirs, checks = _in_stepmix(ours, 3, items, records[["x"]], **covariate)
    yield Line(work, "StepMix", ours, theirs, 10, checks)
    yield Line(work, "no covariate", ours, own(items), 1 / 4)
    larger = own(with_covariate(50_000), covariates="x")
    yield Line(work.replace("5,000", "50,000"), "5,000", larger, ours, 1 / 15)


ROWS = polca, stepmix, latent_scaling, latent_covariates
