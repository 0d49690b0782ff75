"""Whether p-values and intervals mean what they say, in simulations under true models.

Run as ``python -m tests.benchmarks.calibration [filter] [--replicates N]``. Every file in
``rows/`` is found, and holds a list named ``ROWS``. A row says how to draw data and what figures
to take from them::

    def draw(rng, size):
        return Table(rng.multinomial(size, [0.25] * 4).reshape(2, 2))

    def figures(table):
        results = LoglinearModel().fit(table).results_
        return [*tests_of_fit(results), *intervals(results, {"x0[T.1]": 0.0})]

    ROWS = [Row("independence", "2 × 2", draw, figures, small=40, large=2_000)]

`figures` has the ways to state a figure, `running` the stages, and `verdicts` the rules.
"""

from tests.benchmarks.calibration.figures import (
    Figure,
    interval,
    intervals,
    pvalue,
    residuals,
    tests_of_fit,
)
from tests.benchmarks.calibration.row import Row

__all__ = ["Figure", "Row", "interval", "intervals", "pvalue", "residuals", "tests_of_fit"]
