"""Whether p-values and intervals mean what they say, in simulations under true models.

Run as ``python -m tests.benchmarks.calibration [words] [--replicates N] [-v]``. Every file in
``rows/`` is found, and holds a list named ``ROWS``. A row says how to draw data and what figures
to take from them::

    scheme = Scheme(np.full((2, 2), 0.25), ("a", "b"))

    def figures(sample):
        results = LoglinearModel().fit(sample[0]).results_
        return [*tests_of_fit(results), *intervals(results, {"a[T.1]": 0.0})]

    ROWS = [Row("independence", "2 × 2", scheme.draw, figures, small=40, nudges=scheme.nudges)]

Give a row `nudges` where you can: a dozen fits then show an error of 2% in a variance, which would
take thousands of random samples. `ratio` compares two ways to one number, and is as cheap.

`figures` has the ways to state a figure, `tables` and `designs` the ways to draw data, `running`
the stages, and `verdicts` the rules. A new warning excuses nothing until it has a line in
`caveats`.
"""

from tests.benchmarks.calibration.figures import (
    Figure,
    interval,
    intervals,
    pvalue,
    ratio,
    residuals,
    tests_of_fit,
)
from tests.benchmarks.calibration.row import Row

__all__ = ["Figure", "Row", "interval", "intervals", "pvalue", "ratio", "residuals", "tests_of_fit"]
