"""Any model, fitted to data in which some individuals are only partly classified."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import TransformerMixin, clone
from sklearn.utils.validation import check_is_fitted

from skcat._checks import check_choice, check_count
from skcat._estimators.base import ConstraintFitter, check_model
from skcat._estimators.filling import as_individuals, as_output, fill
from skcat._estimators.imputation import complete, draw_parameters
from skcat._estimators.options import DEFAULTS, Options
from skcat._estimators.study import Study
from skcat._estimators.tilt import read_tilt
from skcat._estimators.wrapper import ModelSearch, Wrapper, template_of
from skcat._inference.statement import Statement
from skcat._progress import with_progress
from skcat._random import as_generator
from skcat._table import TableData
from skcat._table.reading.intake import is_table
from skcat._table.reading.source import as_eager
from skcat._typing import Array, RandomState

# A model of missingness can have several maxima.
_STARTS = 20


@dataclass(repr=False, eq=False)
class SupplementedMarginsModel(TransformerMixin, Wrapper):
    """A model for incomplete data, with values missing at random (Reinfurt 1970; Ehlers 2002).

    It takes records with gaps in any pattern, or a Table with supplemented margins. It is also
    an imputer: see `transform` and `impute`.

    Parameters
    ----------
    model : skcat model, optional
        The hypothesis about the complete table. By default there is none, and the parameters
        are the cell probabilities. A `StepwiseLoglinear` chooses one from the data.
    missingness : dict, optional
        Maps a variable to those on which its being missing depends, as in ``{"b": ["b"]}``
        (Baker, Rosenberger and DerSimonian 1992). One that is left out depends on nothing, and
        the gaps are associated two by two. The likelihood, the scores and the tests of fit are
        then those of the observed patterns, rows that observe nothing count, and `n_init` is 20
        by default. The data cannot choose between such models: see `skcat.stats.bounds`.
    information : {"observed", "expected"}, default="observed"
        The source of standard errors. Observed information is valid when data are missing at
        random; expected information assumes that the design fixed the size of each pattern.
    **shared
        The keyword parameters of `ConstraintFitter`. Each defaults to None, which takes the
        value that `model` has.

    Attributes
    ----------
    model_, path_
        If `model` is a search: the model that it chose, unfitted, and the steps that led there.

    Examples
    --------
    >>> from skcat import MarginalHomogeneity, SupplementedMarginsModel
    >>> from skcat.datasets import load_crime
    >>> SupplementedMarginsModel().fit(load_crime()).results_.params.round(4).tolist()
    [0.6971, 0.0986, 0.1358, 0.0685]
    >>> model = SupplementedMarginsModel(MarginalHomogeneity()).fit(load_crime())
    >>> round(model.results_.deviance, 4)
    3.4965
    """

    model: Any = None
    _: KW_ONLY
    information: Literal["observed", "expected"] = "observed"
    missingness: Any = None

    _accepts_gaps: ClassVar[bool] = True

    def _parts(self) -> list[ConstraintFitter]:
        return [] if self.model is None else [check_model(template_of(self.model), "model")]

    def _fit_data(self, data: TableData, *args: Any, **settings: Any) -> Self:
        if isinstance(self.model, ModelSearch):
            self.model_, self.path_ = self.model._choose(
                data, lambda model: clone(self).set_params(model=model)
            )
        return super()._fit_data(data, *args, **settings)

    def _information(self) -> str:
        check_choice("information", self.information, ("observed", "expected"))
        return self.information

    def _title(self) -> str:
        return f"{type(self).__name__}({''.join(part._title() for part in self._parts())})"

    def _state(self, study: Study) -> Statement:
        model = getattr(self, "model_", self.model)
        if isinstance(model, ModelSearch):
            raise TypeError(
                "A search cannot run inside a model that is part of another. Run the search "
                "first, and give its best_estimator_."
            )
        statement = super()._state(study) if model is None else model._state(study)
        if self.missingness is None:
            return statement
        # Imported here, so that nothing else in this model depends on the latent package.
        from skcat._latent.missingness import with_missingness

        return with_missingness(statement, study, self.missingness)

    def _explains_gaps(self) -> bool:
        return self.missingness is not None or super()._explains_gaps()

    def _options(self) -> Options:
        options = super()._options()
        is_unset = self.n_init is None and options.n_init == DEFAULTS["n_init"]
        if self.missingness is not None and is_unset:
            return replace(options, n_init=_STARTS)
        return options

    @with_progress("filling gaps")
    def transform(self, X: Any) -> Any:
        """Fill each row's gaps with their likeliest joint completion, with `smoothing`.

        Filled values carry no uncertainty, so for inference use `results_` or `impute`.

        Parameters
        ----------
        X : data frame, array or Table
            Records with the variables of the fit. A label that the fit lacks stays as it is,
            and counts as unobserved. A Table is expanded to records.

        Returns
        -------
        data frame or array
            A copy of the same kind as X, with its columns in the order of the fit. Observed
            values, the index and a column of counts are kept, and so is each dtype that can
            hold the filled labels. No row is completed to a structural zero.

        Examples
        --------
        >>> import pandas as pd
        >>> from skcat import SupplementedMarginsModel
        >>> X = pd.DataFrame({"a": ["x", "x", "y", "y"], "b": ["u", None, "v", None]})
        >>> SupplementedMarginsModel().fit_transform(X)["b"].tolist()
        ['u', 'u', 'v', 'v']
        """
        check_is_fitted(self, "results_")
        source = as_eager(X.to_records() if is_table(X) else X)
        rows = self._encode(source)
        completed = complete(self.results_._fit, [self._distribution()], rows)
        filled = fill(source, self._schema, rows.codes, completed)
        if isinstance(filled, np.ndarray) and isinstance(X, list | tuple):
            # Lists are read as objects, but numbers should leave as numbers.
            filled = pd.DataFrame(filled).infer_objects().to_numpy(copy=True)
        # scikit-learn has no public way to ask what set_output chose.
        chosen = getattr(self, "_sklearn_output_config", {})
        container = chosen.get("transform", get_config()["transform_output"])
        return as_output(filled, self._schema, container)

    @with_progress("imputing")
    def impute(
        self,
        X: Any,
        n_draws: int = 5,
        random_state: RandomState = None,
        *,
        tilt: Mapping[Any, Any] | None = None,
    ) -> list[Any]:
        """Make proper multiple imputations, to be combined by Rubin's rules.

        Each draw refits the model to a Bayesian bootstrap (Rubin 1981) of the fitted data,
        within strata, and then draws every row's gaps from that fit. `smoothing` serves only
        for rows that the fit holds impossible.

        Parameters
        ----------
        X : data frame, array or Table
            As for `transform`. A frame with a column of counts is expanded to records too,
            since each individual needs a draw of its own.
        n_draws : int, default=5
            The number of imputations.
        random_state : int, RandomState or Generator, optional
            By default the estimator's own.
        tilt : dict, optional
            Maps a variable to δ: one number, or one for each row of X (for a Table, each of its
            records). The probability of each completion is multiplied by exp(δ × the score of the
            filled value), so δ is the log odds ratio by which those who lack a value favour the
            next higher score. The scores are the model's `scores`; by default numeric labels are
            their own, and others score 1, 2, … in order. Varying δ, with one `random_state`, is a
            tipping-point analysis.

        Returns
        -------
        list of data frames
            Completed copies of X; pandas frames unless X is a frame of another kind.

        Examples
        --------
        >>> from skcat import SupplementedMarginsModel
        >>> from skcat.datasets import load_crime
        >>> model = SupplementedMarginsModel().fit(load_crime())
        >>> draws = model.impute(load_crime(), n_draws=3, random_state=0)
        >>> [int(draw.isna().sum().sum()) for draw in draws]
        [0, 0, 0]
        >>> (worst,) = model.impute(load_crime(), 1, random_state=0, tilt={"second": 3})
        >>> bool(worst["second"].eq("victim").mean() > draws[0]["second"].eq("victim").mean())
        True
        """
        check_is_fitted(self, "results_")
        check_count("n_draws", n_draws)
        fit = self.results_._fit
        smoothed = self._distribution()
        rng = as_generator(self._options().random_state if random_state is None else random_state)
        source = as_individuals(X, self._schema)
        rows = self._encode(source)
        tilts = {}
        if tilt is not None:
            is_counted = not is_table(X) and self._schema.counts_in(as_eager(X)) is not None
            given = self._encode(X) if is_counted else rows
            tilts = read_tilt(tilt, fit, X, given, rows)
        draws = []
        for _ in range(n_draws):
            completed = complete(fit, [draw_parameters(fit, rng), smoothed], rows, rng, tilts)
            draws.append(fill(source, self._schema, rows.codes, completed))
        if isinstance(source, np.ndarray):
            names = list(fit.data.names)
            return [pd.DataFrame(draw, columns=names).infer_objects() for draw in draws]
        return draws

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The names of the columns that `transform` returns, which are those of the fit.

        Parameters
        ----------
        input_features : list of str, optional
            Names for the columns, which must be those of the fit if it had names.

        Returns
        -------
        ndarray of str
            A column of counts is among them.

        Examples
        --------
        >>> from skcat import SupplementedMarginsModel
        >>> SupplementedMarginsModel().fit([[0, 1], [1, None]]).get_feature_names_out().tolist()
        ['x0', 'x1']
        """
        check_is_fitted(self, "results_")
        return self._schema.names_out(input_features)


def wrapped_for_gaps(model: ConstraintFitter, data: TableData) -> ConstraintFitter:
    """The model, inside a `SupplementedMarginsModel` if it needs one for these data."""
    return SupplementedMarginsModel(model) if data.has_gaps and not model._accepts_gaps else model
