"""A hypothesis with one more constraint: that a parameter or a measure has a given value."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from skcat._cells.strata import Strata
from skcat._hypothesis.block import Block, block_of_all_strata
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._hypothesis.loglinear.designs import MatrixDesign
from skcat._hypothesis.loglinear.structure import LoglinearComponent
from skcat._numerics.linear_algebra import dense
from skcat._typing import Array, Axes, Sparse
from skcat.measures._functions import Affine, Function, component


def with_parameter(hypothesis: Hypothesis, place: int, value: float) -> Hypothesis:
    """Hold one parameter at `value`, by moving its column from the design to the offset.

    `place` counts the parameters of the joint part, and then those of each block.
    """
    number, matrix, column = _find_parameter(hypothesis, place)
    design = matrix[:, np.arange(matrix.shape[1]) != column]
    shift = value * dense(matrix[:, [column]]).ravel()
    if number is None:
        whole = hypothesis.whole
        reduced = MatrixDesign.of(design, None if whole.design is None else whole.design.groups)
        joint = LoglinearComponent(whole.space, reduced, whole.allowed, whole.offset + shift)
        return replace(hypothesis, joint=joint)
    blocks = list(hypothesis.blocks)
    blocks[number] = replace(blocks[number], design=design, offset=blocks[number].offset + shift)
    return replace(hypothesis, blocks=tuple(blocks))


def parameter_unit(hypothesis: Hypothesis, place: int) -> float:
    """The change in a parameter that moves some linear predictor by one."""
    _, matrix, column = _find_parameter(hypothesis, place)
    return 1 / (float(abs(matrix[:, [column]]).max()) or 1.0)


def _find_parameter(hypothesis: Hypothesis, place: int) -> tuple[int | None, Sparse, int]:
    """The number of a parameter's block, or None for the joint part; that design; its column."""
    n_joint = 0 if hypothesis.joint is None else hypothesis.joint.n_params
    if place < n_joint:
        return None, sparse.csc_array(hypothesis.joint_matrix), place
    starts = np.cumsum([n_joint, *(block.design.shape[1] for block in hypothesis.blocks)])
    number = int(np.searchsorted(starts, place, side="right")) - 1
    return number, sparse.csc_array(hypothesis.blocks[number].design), place - starts[number]


def cell_probability(hypothesis: Hypothesis, codes: Array, value: float) -> Block:
    """The constraint that one cell has the probability `value` within its stratum."""
    strata = hypothesis.strata
    sizes = [strata.shape[axis] for axis in strata.other_axes]
    cell = np.ravel_multi_index(codes[list(strata.other_axes)], sizes)
    is_cell = np.arange(np.prod(sizes)) == cell
    # This form holds for Poisson counts too.
    equation = Affine(is_cell[None] - value)
    equations = MeasureEquations(strata, [strata.other_axes], [equation])
    return equations.block(int(strata.locate(codes[None])[0]), 0.0)


@dataclass(frozen=True, eq=False)
class MeasureEquations:
    """A measure's values, stacked by stratum, then margin, then component, as constraints.

    There is a function for each margin, unless one that is `tied` takes them all in all `strata`.
    `on_counts` and `pooled` are as for a `Block`.
    """

    strata: Strata
    margins: Sequence[Axes]
    functions: Sequence[Function]
    on_counts: bool = False
    pooled: bool = False
    tied: Function | None = None

    def block(self, place: int, value: float) -> Block:
        """The constraint that the value at `place` in the stack is `value`."""
        no_design = sparse.csc_array((1, 0))
        offset = np.array([value])
        if self.tied is not None:
            function = component(self.tied, place)
            return block_of_all_strata(self.strata, self.margins, function, no_design, offset)
        starts = np.cumsum([0, *(function.size for function in self.functions)])
        stratum, row = divmod(place, starts[-1])
        margin = int(np.searchsorted(starts, row, side="right")) - 1
        n_strata = len(self.strata)
        return Block(
            margins=(self.margins[margin],),
            functions=(component(self.functions[margin], row - starts[margin]),),
            design=no_design,
            offset=offset,
            on_counts=self.on_counts,
            pooled=self.pooled,
            contrasts=sparse.eye_array(n_strata, format="csr")[[stratum]] if n_strata > 1 else None,
        )
