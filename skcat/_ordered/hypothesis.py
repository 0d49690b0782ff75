"""Hypotheses with inequalities, and the two without any that lie on either side of them."""

from dataclasses import replace

import numpy as np

from skcat._hypothesis.block import Block
from skcat._hypothesis.hypothesis import Hypothesis
from skcat._typing import Array


def unordered(hypothesis: Hypothesis) -> Hypothesis:
    """The hypothesis with its inequalities lifted. It has the same parameters."""
    blocks = tuple(replace(block, lower=None) for block in hypothesis.blocks)
    return replace(hypothesis, engine=hypothesis.engine.linear, blocks=blocks)


def at_equality(hypothesis: Hypothesis) -> Hypothesis:
    """The hypothesis with each inequality made an equation."""

    def equal(block: Block) -> Block:
        if block.lower is None:
            return block
        return replace(block, design=block.design[:, :0], offset=block.lower, lower=None)

    return replace(
        hypothesis, engine=hypothesis.engine.linear, blocks=tuple(map(equal, hypothesis.blocks))
    )


def lower_bounds(hypothesis: Hypothesis) -> Array:
    """The least value of each of the hypothesis's parameters; minus infinity for a free one."""
    n_joint = 0 if hypothesis.joint is None else hypothesis.joint.n_params
    bounds = [
        np.full(block.design.shape[1], -np.inf) if block.lower is None else block.lower
        for block in hypothesis.blocks
    ]
    return np.concatenate([np.full(n_joint, -np.inf), *bounds])
