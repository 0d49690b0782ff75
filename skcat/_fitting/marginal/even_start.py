"""A way to the optimum of a model of margins that lies far from the data.

Newton's method can lose its way between the data and a distant model. The even table meets most
hypotheses of equality and independence, so from there the iteration can stay on the model.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from skcat._fitting.marginal.problem import MarginalProblem
from skcat._hypothesis.compiled.equations import Equations
from skcat._numerics.interior_point.iteration import Point, first_point, minimise
from skcat._numerics.settings import Settings
from skcat._typing import Array

# A combination of a measure's slopes this far below the largest is zero, also where they are
# found by differences.
_REPEATED = 1e-6
# The barrier, as a share of a typical count, with which to go on from a solution.
_SLIGHT_BARRIER = 1e-6


def from_even_table(problem: MarginalProblem, start: Point, settings: Settings) -> Point:
    """Minimise from the even table that has the totals of `start`."""
    numerical, constraints = problem.numerical, problem.constraints
    costs, batches = numerical.costs, numerical.batches
    even = (np.bincount(batches, costs * start.values) / np.bincount(batches, costs))[batches]
    blocks = [_without_repeats(block, problem.features(even)) for block in constraints.blocks]
    fewer = replace(problem, constraints=replace(constraints, blocks=tuple(blocks))).numerical
    point = minimise(fewer, first_point(fewer, even), settings)
    if all(new is old for new, old in zip(blocks, constraints.blocks, strict=True)):
        return point
    # If the equations left out were true repeats, this is the solution already.
    restart = first_point(numerical, point.values, _SLIGHT_BARRIER)
    return minimise(numerical, replace(restart, n_iter=point.n_iter), settings)


def _without_repeats(block: Equations, features: Array) -> Equations:
    """Free the combinations of a curved measure's components that have no slope at `features`.

    Independence written for every cell has more equations than it has degrees of freedom, but
    they repeat each other only where they hold. Anywhere else they pin the iteration down.
    """
    if block.one_sided or block.contrasts is not None:
        return block
    columns, identity = [], sparse.eye_array(len(block.offset), format="csc")
    for part in block.parts:
        if part.function.is_linear:
            continue
        cells = part.argument(features)
        slopes = np.nan_to_num(part.function.jacobian(cells), posinf=0, neginf=0)
        # Only moves that keep the total count.
        slopes = slopes - slopes @ (cells / cells.sum(axis=1, keepdims=True))[:, :, None]
        for rows, left, values in zip(part.rows, *np.linalg.svd(slopes)[:2], strict=True):
            repeats = left[:, np.count_nonzero(values > _REPEATED * values[0]) :]
            if repeats.size:
                columns.append(identity[:, rows] @ sparse.csc_array(repeats))
    if not columns:
        return block
    return replace(block, design=sparse.hstack([block.design, *columns], format="csc"))
