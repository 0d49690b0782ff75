"""What the latent families share in stating a model: checks, and the names of the parameters."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from skcat._cells.counts import cell_keys
from skcat._cells.strata import Strata
from skcat._checks import check_count
from skcat._estimators.study import Study
from skcat._inference.statement import Labels, Statement
from skcat._latent.covariates import own_strata, patterns_of
from skcat._latent.engine import LatentEngine
from skcat._latent.factors import Factor
from skcat._latent.hypothesis import LatentHypothesis
from skcat._latent.logit import LogitFactor
from skcat._latent.parameters import conditional_cells
from skcat._latent.statement import Conditional, LatentStatement, with_latent_variables
from skcat._table import TableData, check_crossings
from skcat._typing import Array, Axes


def require_likelihood(study: Study, what: str) -> None:
    if study.method != "ml":
        raise ValueError(
            f'method="{study.method}" starts from a table in which every variable is seen, so it '
            f'cannot fit {what}. Use method="ml".'
        )
    if study.saturated.poisson:
        raise ValueError(
            f'sampling="poisson" is not available with {what}, whose probabilities are those '
            "given the totals. Leave it out."
        )


def require_linear(statement: Statement, what: str) -> None:
    if statement.hypothesis.has_inequalities:
        raise ValueError(
            f"An order restriction cannot be combined with {what}: its tests need an estimate "
            "that is normal before it is restricted, which these often are not. Test the equality "
            "instead, and read the order from measure()."
        )
    if statement.hypothesis.has_predictor:
        raise ValueError(
            f"Log-multiplicative terms cannot be combined with {what}, since both estimate what "
            "is not seen and neither's standard errors allow for the other. Fix the scores, as in "
            "linear(a):linear(b), or free the association, as in a*b."
        )


def check_latent(data: TableData, latent: Mapping[Hashable, Any]) -> None:
    taken = set(map(str, data.names))
    for name, size in latent.items():
        check_count(f"The number of classes of {name!r}", size)
        if str(name) in taken:
            raise ValueError(
                f"The latent variable {name!r} has the name of a column or of another latent "
                "variable. Give it another name, or drop that column."
            )
        taken.add(str(name))


def study_with_latent(study: Study, latent: Mapping[Hashable, Any]) -> Study:
    """The study of the table with these variables added, each with its number of classes."""
    require_likelihood(study, "latent variables")
    check_latent(study.data, latent)
    n_rows = len(study.data.counts)
    if (most := max(latent.values())) > n_rows:
        raise ValueError(
            f"{most} classes are more than the data's {n_rows} distinct rows, which could fill "
            f"only {n_rows} class{'es' * (n_rows > 1)}. Use fewer classes."
        )
    data = with_latent_variables(study.data, list(latent), [int(size) for size in latent.values()])
    items = study.strata.other_axes
    check_crossings(data, [(item, len(study.data.names)) for item in items])
    strata = Strata(data.shape, study.strata.axes, study.strata.codes)
    return replace(
        study, data=data, saturated=replace(study.saturated, strata=strata, zeros=data.zeros)
    )


def refuse_zeros(data: TableData, family: str) -> None:
    if len(data.zeros):
        raise ValueError(
            f"Structural zeros tie answers together within a class, which {family} rules out. "
            "State the model as LatentModel(LoglinearModel(...), latent=...)."
        )


def state_factors(
    study: Study,
    larger: Study,
    named: Sequence[tuple[Factor, Sequence[Hashable]]],
    description: str,
    **details: Any,
) -> LatentStatement:
    """A statement whose parameters are the probabilities of some factors.

    Each factor comes with the words that stand for its variables in the parameters' names.
    """
    factors = tuple(factor for factor, _ in named)
    conditionals = tuple(Conditional(factor.uses, factor.n_given) for factor in factors)
    return LatentStatement(
        hypothesis=LatentHypothesis.of(
            LatentEngine(), study.saturated, larger.saturated, factors, **details
        ),
        description=description,
        labels=partial(_labels, larger.data, larger.strata, named),
        latent_names=larger.data.names[len(study.data.names) :],
        conditionals=conditionals,
    )


def _labels(
    data: TableData, strata: Strata, named: Sequence[tuple[Factor, Sequence[Hashable]]]
) -> Labels:
    names: list[str] = []
    terms: dict[str, list[int]] = {}
    probabilities = []
    for factor, words in named:
        for name, term in _parameter_names(data, strata, factor, words):
            terms.setdefault(term, []).append(len(names))
            if patterns_of(data) is None or not isinstance(factor, LogitFactor):
                probabilities.append(len(names))
            names.append(name)
    return Labels.of(names, terms).as_probabilities(probabilities)


def _parameter_names(
    data: TableData, strata: Strata, factor: Factor, words: Sequence[Hashable]
) -> Iterator[tuple[str, str]]:
    """The name and the term of each of a factor's parameters."""
    patterns = patterns_of(data)
    if patterns is not None and isinstance(factor, LogitFactor):
        words = words[-factor.n_given :]
        for contrast in factor.contrasts():
            classes = zip(words, contrast[-len(words) :], strict=True)
            prefix = ":".join(f"{word}[{number}]" for word, number in classes)
            for name, term in zip(patterns.names, patterns.terms, strict=True):
                yield f"{prefix}:{name}", ":".join([*map(str, words), term])
        return
    codes, is_shown = conditional_cells(Conditional(factor.uses, factor.n_given), strata)
    term = ":".join(map(str, words))
    for row in codes[is_shown].tolist():
        parts = zip(words, factor.uses[0], row, strict=True)
        yield ":".join(f"{word}[{data.labels[axis][code]}]" for word, axis, code in parts), term


def given_covariates(study: Study) -> str:
    """The end of a model's description, which names its covariates."""
    patterns = patterns_of(study.data)
    return "" if patterns is None else f" The classes follow a logit model in {patterns.formula}."


def in_each_stratum(study: Study, is_chosen: Array) -> bool:
    """Whether some chosen row is in each stratum. Covariate patterns share their parameters."""
    strata = own_strata(study.data, study.strata.axes)
    keys = cell_keys(study.data.codes, study.data.shape, strata)
    return len(np.unique(keys[is_chosen])) == len(np.unique(keys))


def n_seen(codes: Array, groups: Sequence[Axes]) -> int:
    """How many distinct answers some row has, to any of some like groups of items."""
    answers = np.vstack([codes[:, list(group)] for group in groups])
    answers = answers[(answers >= 0).all(axis=1)]
    sizes = (answers.max(axis=0, initial=0).astype(int) + 1).tolist()
    return len(np.unique(cell_keys(answers, sizes, range(len(sizes)))))
