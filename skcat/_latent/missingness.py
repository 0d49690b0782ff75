"""A model together with a mechanism by which its variables go missing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from skcat._checks import is_collection
from skcat._estimators.study import Study
from skcat._inference.statement import Statement
from skcat._latent.augmented import require_likelihood, require_linear, with_latent_variables
from skcat._latent.engine import LatentEngine
from skcat._latent.hypothesis import LatentHypothesis, LatentStatement
from skcat._table import TableData
from skcat._typing import Axes
from skcat.measures._margins import find_axes


def with_missingness(statement: Statement, study: Study, missingness: Any) -> Statement:
    """The variables follow `statement`, and their gaps are drawn given them."""
    if not isinstance(missingness, Mapping):
        raise TypeError(
            "missingness must map a variable to those on which its being missing depends, such "
            f'as {{"b": ["b"]}}, not {missingness!r}.'
        )
    require_likelihood(study, "missingness=")
    require_linear(statement, "missingness=")
    study.data.design.check("missingness")
    whole = statement
    if not isinstance(whole, LatentStatement):
        hypothesis = LatentHypothesis.of(LatentEngine(), study.saturated, statement.hypothesis)
        whole = LatentStatement(
            hypothesis=hypothesis,
            description=statement.description,
            labels=statement.labels,
            measures=statement.measures,
        )
    if whole.hypothesis.marked:
        raise ValueError("missingness= is given twice. Give it on the outer model alone.")
    data = with_latent_variables(study.data, whole.latent_names, whole.hypothesis.latent_sizes)
    causes = _read_causes(study.data, data, missingness)
    if not causes:
        return statement
    words = [
        f"{data.names[axis]} on {', '.join(str(data.names[a]) for a in own) or 'nothing'}"
        for axis, own in causes.items()
    ]
    return replace(
        whole,
        hypothesis=whole.hypothesis.with_mechanism(causes),
        description=f"{whole.description} Being missing depends: {'; '.join(words)}.",
    )


def _read_causes(
    observed: TableData, augmented: TableData, missingness: Mapping
) -> dict[int, Axes]:
    """For each variable with gaps, those on which they depend. One with none needs no model."""
    named: dict[int, Axes] = {}
    for variable, causes in missingness.items():
        axis, *others = find_axes(observed, variable, "A key of missingness")
        if others or axis in named:
            raise ValueError(
                f"missingness must have each variable as a key of its own: {variable!r}."
            )
        is_empty = causes is None or (is_collection(causes) and not len(causes))
        named[axis] = () if is_empty else find_axes(augmented, causes, f"missingness[{variable!r}]")
    has_gaps = (observed.codes < 0).any(axis=0)
    return {axis: named.get(axis, ()) for axis in np.flatnonzero(has_gaps).tolist()}
