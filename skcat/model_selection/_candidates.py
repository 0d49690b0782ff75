"""The models under comparison, and the fitting of many of them.

All the candidates are fitted to one table, so that their likelihoods are on one scale. Each warning
of their fits reaches the user once, from whichever process gave it.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from sklearn.base import clone

from skcat._checks import is_same
from skcat._estimators.base import ConstraintFitter, check_model
from skcat._estimators.options import check_options
from skcat._estimators.study import find_strata
from skcat._inference.nested import GAPS_IN_ONE_ONLY
from skcat._parallel import run_tasks
from skcat._random import draw_seed
from skcat._table import Table, TableData, align, as_table
from skcat._table.data import relabel
from skcat._table.declare import declare, declared_categories
from skcat._table.labels import positions, union_of
from skcat._table.reading.intake import choose_weights
from skcat._typing import Axes
from skcat._warn import Given, captured_warnings, warn
from skcat.model_selection._folds import Fold, split_table

T = TypeVar("T")


@dataclass(frozen=True)
class Candidates:
    """Unfitted copies of some models, each of which sees the same cells in `data`."""

    models: list[ConstraintFitter]
    data: TableData
    strata: Axes
    seed: int
    count_column: Hashable | None

    @classmethod
    def of(
        cls, models: Sequence[Any], X: Any, sample_weight: Any, random_state: Any
    ) -> "Candidates":
        models = [clone(check_model(model, "Each candidate")) for model in models]
        seed = draw_seed(random_state)
        column = _common_count_column(models)
        with EachWarningOnce():
            categories = _common_categories(models)
            given = as_table(
                X,
                sample_weight,
                categories=categories,
                count_column=column,
                strata=models[0]._options().strata,
                covariates=_common_covariates(models, X),
            )
            strata = _common_strata(models, given)
            explaining = _for_valid_models(lambda model: model._explains_gaps(), models)
            if given.has_gaps and len(set(explaining.values())) > 1:
                raise ValueError(GAPS_IN_ONE_ONLY)
            views = _for_valid_models(lambda model: _own_table(model, given, strata), models)
            data = _enlarge(given, views, strata)
        for model, view in views.items():
            _adapt(model, view, given, data)
            if model._options().n_init != 1 and model._options().random_state is None:
                model.set_params(random_state=seed)
        return cls(models, data, strata, seed, column)

    @property
    def table(self) -> Table:
        return Table._wrap(self.data)

    def split(self, cv: Any) -> list[Fold]:
        return split_table(self.data, self.strata, cv, self.seed)

    def refit(self, model: ConstraintFitter, X: Any, sample_weight: Any) -> ConstraintFitter:
        """Fit all the data, so that the model reads new rows as it would after ``fit(X)``."""
        weights = choose_weights(sample_weight, self.count_column)
        return fit_copy(model, self.table, X=X, sample_weight=weights)


def fit_copy(model: ConstraintFitter, table: Table, **settings: Any) -> ConstraintFitter:
    """`settings` go to the model's `_fit_data`."""
    model = clone(model)
    options = model._options()
    check_options(options)
    data = declare(table._data, options.categories, options.structural_zeros)
    return model._fit_data(data, options, **settings)


def _for_valid_models(
    function: Callable[[ConstraintFitter], T], models: Sequence[ConstraintFitter]
) -> dict[ConstraintFitter, T]:
    """The function of each model. An invalid one is skipped, and fails later in its own fit."""
    values = {}
    for model in models:
        with suppress(ValueError, TypeError):
            values[model] = function(model)
    return values


def _common_count_column(models: Sequence[ConstraintFitter]) -> Hashable | None:
    named = _for_valid_models(lambda model: model._count_column(), models).values()
    columns = [column for column in dict.fromkeys(named) if column is not None]
    if len(columns) > 1:
        raise ValueError(f"The candidates take their counts from different columns: {columns}.")
    return next(iter(columns), None)


def _common_covariates(models: Sequence[ConstraintFitter], X: Any) -> set[str]:
    """The covariates of any model. None takes them for answers, and all fit the same rows."""
    named = _for_valid_models(lambda model: model._covariate_names(X), models).values()
    covariates = {name for names in named for name in names or ()}
    if covariates and None in named:
        raise ValueError(
            "Some candidates have covariates, which others would take for answers, so their "
            "likelihoods cannot be compared. Compare only models that can take covariates=."
        )
    return covariates


def _common_categories(models: Sequence[ConstraintFitter]) -> Any:
    first, *others = (model._options().categories for model in models)
    return first if all(is_same(first, other) for other in others) else None


def _common_strata(models: Sequence[ConstraintFitter], data: TableData) -> Axes:
    first, *others = (model._options() for model in models)
    strata = sorted(find_strata(data, first.strata))
    for other in others:
        if sorted(find_strata(data, other.strata)) != strata or other.sampling != first.sampling:
            raise ValueError(
                "Candidates with different strata or sampling have likelihoods that cannot be "
                f"compared: one has strata={first.strata!r}, sampling={first.sampling!r}, and "
                f"another strata={other.strata!r}, sampling={other.sampling!r}."
            )
    return tuple(strata)


def _own_table(model: ConstraintFitter, data: TableData, strata: Axes) -> TableData:
    """The table that the model would be fitted to alone."""
    options = model._options()
    data = declare(data, options.categories, options.structural_zeros)
    return align(data, model._compared(data, strata))


def _enlarge(data: TableData, views: dict[ConstraintFitter, TableData], strata: Axes) -> TableData:
    """Give each variable every label that it has for some model."""
    labels = list(data.labels)
    ordered = list(data.ordered)
    for axis in range(len(labels)) if views else ():
        longest_first = sorted(views.values(), key=lambda view: -view.shape[axis])
        union = union_of([view.labels[axis] for view in longest_first])
        if len(union) != len(labels[axis]) or min(positions(union, labels[axis])) < 0:
            labels[axis] = tuple(union)
            ordered[axis] = longest_first[0].ordered[axis]
    if tuple(labels) == data.labels:
        return data
    data = relabel(data, labels, list(map(positions, data.labels, labels)))
    data = replace(data, ordered=tuple(ordered))
    # Labels that one model brings may spread further through the variables that another compares.
    while True:
        aligned = align(data, [axes for model in views for axes in model._compared(data, strata)])
        if aligned.shape == data.shape:
            return data
        data = aligned


def _adapt(model: ConstraintFitter, view: TableData, given: TableData, data: TableData) -> None:
    """Restate the model's categories and structural zeros for the enlarged table."""
    if data.labels == given.labels and view.shape == data.shape:
        return
    options = model._options()
    declared = declared_categories(data.names, data.by_variable(options.categories))
    wanted = dict(enumerate(map(_extend, view.labels, data.labels)))
    own = {a: labels for a, labels in wanted.items() if a in declared or labels != data.labels[a]}
    if own != declared:
        model.set_params(categories={data.names[a]: list(labels) for a, labels in own.items()})
    if options.structural_zeros is not None:
        cells = [tuple(view.labels[a][code] for a, code in enumerate(row)) for row in view.zeros]
        model.set_params(structural_zeros=cells)


def _extend(own: tuple, common: tuple) -> tuple:
    """All the common labels, in an order that keeps the model's own."""
    places = list(positions(own, common))
    return common if places == sorted(places) else tuple(union_of([own, common]))


class EachWarningOnce:
    """Hold warnings back, and give each distinct one at the end, pointing at the user's line."""

    def __enter__(self) -> None:
        self._catcher = captured_warnings()
        self._log = self._catcher.__enter__()

    def __exit__(self, *error: Any) -> None:
        self._catcher.__exit__(*error)
        if error[0] is None:
            for message, category in dict.fromkeys(self._log):
                warn(message, category)


def run_fits(
    function: Callable[..., T],
    tasks: Sequence[tuple[Any, ...]],
    n_jobs: int | None,
    verbose: int,
    label: str,
) -> list[T]:
    with EachWarningOnce():
        done = run_tasks(_record, [(function, task) for task in tasks], n_jobs, verbose, label)
        for _, given in done:
            for message, category in given:
                warn(message, category)
    return [result for result, _ in done]


def _record(function: Callable[..., T], task: tuple[Any, ...]) -> tuple[T, Given]:
    with captured_warnings() as log:
        result = function(*task)
    return result, list(dict.fromkeys(log))
