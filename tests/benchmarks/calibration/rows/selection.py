"""Model choice in a large sample.

BIC is consistent, so it must choose the generating model. Cross-validation, AIC and tests keep a
fixed chance of taking a needless term, so they must only keep every term that is needed.
"""

from functools import partial

import numpy as np
from sklearn.base import clone

from skcat import LoglinearModel, Table
from skcat.model_selection import StepwiseLoglinear, TableSearchCV
from tests.benchmarks.calibration import Row, pvalue

TRUTH = "a*b + b*c + d"
GRID = [".", "a*b + c + d", "a*b + a*c + d", TRUTH, "a*b + b*c + c*d", "a*b*c + d", ".**2"]
SEARCHES = {
    "grid, cross-validation": TableSearchCV(LoglinearModel(), {"formula": GRID}),
    "stepwise, cross-validation": StepwiseLoglinear(criterion="cv"),
    "stepwise, BIC": StepwiseLoglinear(),
    "backward, BIC": StepwiseLoglinear(direction="backward", max_order=2),
    "stepwise, AIC": StepwiseLoglinear(criterion="aic"),
    "stepwise, tests at 1%": StepwiseLoglinear(criterion="lr", alpha=0.01),
}


def draw(rng, size, n_categories=4):
    """Four variables, in which b tends to agree with a and with c."""
    a, b, c, d = np.indices([n_categories] * 4)
    p = np.exp(0.6 * (a == b) + 0.4 * (b == c) + 0.1 * (a - d)).ravel()
    return Table(rng.multinomial(size, p / p.sum()).reshape(a.shape), list("abcd"))


def choice(name, table):
    return clone(SEARCHES[name]).set_params(random_state=0).fit(table).best_estimator_


def figures(name, table):
    chosen = choice(name, table)
    if "BIC" in name:
        right = chosen.formula == TRUTH
    else:
        right = {"a[T.1]:b[T.1]", "b[T.1]:c[T.1]"} <= set(chosen.results_.params.index)
    return pvalue("choice", right, conservative=True)


def row(name, n_categories):
    title = f"{name}, {n_categories} categories"
    sampler = partial(draw, n_categories=n_categories)
    return Row("model choice", title, sampler, partial(figures, name), None, 20_000, cost=2)


# Too light a penalty shows in binary variables, whose needless terms have one parameter each.
ROWS = [*(row(name, 4) for name in SEARCHES), *(row(name, 2) for name in SEARCHES if "BIC" in name)]
