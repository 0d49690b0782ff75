"""Hierarchical loglinear parameters as contrasts of a table's logs, one axis at a time.

Along an axis, place 0 stands for the variable's absence from a term and place j for its j-th
contrast.
"""

import numpy as np

from skcat._typing import Array


def contrasts(table: Array, n_axes: int, coding: str) -> Array:
    """Every parameter of the saturated model for `table`, whose further axes are a batch."""
    for axis in range(n_axes):
        table = table.swapaxes(0, axis)
        if coding == "dummy":
            base, levels = table[:1], table[1:]
        else:
            base, levels = table.mean(axis=0, keepdims=True), table[:-1]
        table = np.concatenate([base, levels - base]).swapaxes(0, axis)
    return table


def contrast_variances(variances: Array, coding: str) -> Array:
    """The variances of `contrasts` of independent cells; not finite if an infinite one enters."""
    for axis, size in enumerate(variances.shape):
        variances = variances.swapaxes(0, axis)
        if coding == "dummy":
            base, levels = variances[:1], variances[1:]
        else:
            with np.errstate(invalid="ignore"):
                levels = variances[:-1] * (1 - 2 / size)
            base = variances.sum(axis=0, keepdims=True) / size**2
        variances = np.concatenate([base, levels + base]).swapaxes(0, axis)
    return variances


def dummy_to_effect(shape: tuple[int, ...], cells: Array) -> Array:
    """The matrix that recodes the parameters at `cells`."""
    matrix = np.ones((len(cells), len(cells)))
    for size, places in zip(shape, cells.T, strict=True):
        effect, dummy = places[:, None], places[None, :]
        of_contrast = np.where(effect == 0, 1 / size, (effect - 1 == dummy) - 1 / size)
        matrix *= np.where(dummy == 0, effect == 0, of_contrast)
    return matrix
