"""Change in a latent state, which each wave of a panel measures with error."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from skcat._checks import check_choice, check_count
from skcat._estimators.study import Study
from skcat._inference.statement import Statement
from skcat._latent.estimator import (
    ClassPredictor,
    n_seen,
    refuse_zeros,
    seen_together,
    state_factors,
    study_with_latent,
)
from skcat._latent.factors import Factor, FreeFactor
from skcat._table import TableData, variable_scores
from skcat._table.roles.times import check_waves
from skcat._typing import Axes

# Half of the random starts take staying to be this many times as likely as all moves together.
_STAYING = 4.0


@dataclass(repr=False, eq=False)
class LatentMarkovModel(ClassPredictor):
    """A latent class that changes between waves as a Markov chain (Wiggins 1973).

    The columns are the waves, in order, and a wave's answer depends on its class alone, in the
    same way at every wave. Gaps are taken to be missing at random. Classes are numbered from 0,
    by rising mean score of their answers. With `strata`, the classes' sizes at the first wave
    differ by stratum, and the transitions and the answers do not.

    Parameters
    ----------
    n_classes : int, default=2
        The number of classes.
    transitions : {"constant", "free"}, default="constant"
        Whether one table of transitions serves between all the waves.
    name : str, default="class"
        A wave's latent variable is ``{name}_{column}``, by which ``results_.measure`` knows it.
    n_init : int, default=20
        The number of random starts.
    **shared
        The other keyword parameters of `ConstraintFitter`.

    Examples
    --------
    >>> from skcat import LatentMarkovModel
    >>> from skcat.datasets import load_labor
    >>> results = LatentMarkovModel(random_state=0).fit(load_labor()).results_
    >>> results.transitions["estimate"].unstack().round(3)
    to        0      1
    from
    0     0.918  0.082
    1     0.078  0.922
    """

    n_classes: Any = 2
    _: KW_ONLY
    transitions: str = "constant"
    name: Any = "class"
    n_init: Any = 20

    def _compared(self, data: TableData, strata: Axes) -> Sequence[Axes]:
        waves = tuple(axis for axis in range(len(data.names)) if axis not in strata)
        times = data.occasions.times if data.occasions else data.names
        if others := [data.names[axis] for axis in waves if data.names[axis] not in times]:
            raise ValueError(
                f"{others[0]!r} is not one of the times, but every variable outside the strata is "
                "a wave. Name it in strata=, or leave it out."
            )
        check_waves(data, waves)
        return [waves]

    def _state(self, study: Study) -> Statement:
        check_count("n_classes", self.n_classes)
        check_choice("transitions", self.transitions, ("constant", "free"))
        refuse_zeros(study, "LatentMarkovModel")
        waves = study.strata.other_axes
        strata = study.strata.axes
        size = int(self.n_classes)
        if len(waves) < 2:
            raise ValueError(
                "LatentMarkovModel needs two or more waves, one in each column, and X has 1 "
                "feature(s) outside the strata."
            )
        larger = study_with_latent(
            study, {f"{self.name}_{study.name(wave)}": size for wave in waves}
        )
        states = range(len(study.data.names), len(larger.data.names))
        shape = larger.data.shape
        first = (*strata, states[0])
        steps = tuple(pairwise(states))
        move = FreeFactor.on(
            shape, steps, 1, start_weights=1 + _STAYING * size * np.eye(size).ravel()
        )
        moves = [(move, ["from", "to"])]
        if by_wave := self.transitions == "free":
            moves = [(replace(move, uses=(step,)), [*map(larger.name, step)]) for step in steps]
        response = study.data.occasions.response if study.data.occasions else "answer"
        named: list[tuple[Factor, list]] = [
            (FreeFactor.on(shape, (first,), len(strata)), [*map(larger.name, first)]),
            *moves,
            (
                FreeFactor.on(shape, tuple(zip(states, waves, strict=True)), 1),
                [self.name, response],
            ),
        ]
        description = (
            f"A latent class, of {size}, follows a Markov chain with {self.transitions} "
            "transitions, and every wave measures it alike."
        )
        scores = variable_scores(_as_ordered(study.data), waves[0], study.scores)
        is_identified = _is_identified(study, size)
        statement = state_factors(
            study, larger, named, description, answer_scores=(scores,), is_identified=is_identified
        )
        return replace(
            statement, waves=tuple(study.data.names[axis] for axis in waves), moves_by_wave=by_wave
        )


def _as_ordered(data: TableData) -> TableData:
    """The scores only number the classes, so an order that is a guess needs no warning."""
    return replace(data, ordered=(True,) * len(data.names))


def _is_identified(study: Study, n_classes: int) -> bool:
    """Whether three successive waves identify the probabilities of the answers
    (Allman, Matias and Rhodes 2009), and with them each pair of waves its transitions."""
    waves = study.strata.other_axes
    n_answers = n_seen(study, [(wave,) for wave in waves])
    triples = (waves[first : first + 3] for first in range(len(waves) - 2))
    return (
        n_classes <= n_answers
        and any(seen_together(study, triple) for triple in triples)
        and all(seen_together(study, pair) for pair in pairwise(waves))
        and seen_together(study, waves[:1], in_each_stratum=True)
    )
