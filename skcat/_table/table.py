"""The public table of counts."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from skcat._limits import LISTED_CELLS, LISTED_CODES, RECORDS, format_size
from skcat._table.cells import check_listing, decode, flat_index, list_cells
from skcat._table.data import TableData, require_complete
from skcat._table.declare import check_possible, declare
from skcat._table.labels import check_names, show
from skcat._table.reading.columns import check_any_count
from skcat._table.reading.counts import is_labelled
from skcat._table.reading.intake import as_table, table_of_counts
from skcat._table.reading.long import table_of_long
from skcat._table.reading.source import list_keys
from skcat._table.rows import MISSING, merge_rows
from skcat._typing import Array

# A count within this share of a whole number is one.
_WHOLE = 1e-9


class Table:
    """A contingency table: counts of individuals, classified by categorical variables.

    Only occupied cells are stored, so the number of cells has no limit. A table never changes.

    Parameters
    ----------
    counts : array-like, DataFrame or Series
        An array with an axis for each variable, a crosstab, or the result of ``value_counts``.
        Counts may be fractional. A row or column of totals is dropped with a warning, and a
        count whose label is NaN is partly classified.
    names : sequence, optional
        The names of the variables. By default those of the index and columns, else
        ``x0, x1, ...``.
    categories : dict, optional
        Maps a variable to its labels in order. These label the axes of a bare array, which
        otherwise run 0, 1, ...; they reorder or extend the labels of a crosstab.
    structural_zeros : list of tuples or boolean array, optional
        The impossible cells: their labels, or an array that is True for them.

    Notes
    -----
    The labels ``1``, ``1.0`` and ``"1"`` are the same. A crosstab keeps its order of labels,
    while those of ``value_counts`` are sorted. Text in merely alphabetical order counts as
    unordered: whatever depends on its order warns, until `categories` declares one.

    Examples
    --------
    >>> from skcat import Table
    >>> answers = ["yes", "no"]
    >>> table = Table(
    ...     [[20, 3], [12, 18]], ["before", "after"], {"before": answers, "after": answers}
    ... )
    >>> table
    <Table of 53 individuals: before (2) × after (2)>
    >>> table.margin("after").to_numpy()
    array([32., 21.])
    """

    _data: TableData
    # The core does not import the survey package, so `skcat/__init__.py` supplies its reader.
    _tabulate_survey: ClassVar[Callable[..., tuple[TableData, pd.Series]]]
    _weights: pd.Series | None = None

    def __init__(
        self, counts: Any, names: Any = None, categories: Any = None, structural_zeros: Any = None
    ) -> None:
        data = table_of_counts(counts, names, categories)
        check_any_count(data.counts)
        self._data = declare(data, None, structural_zeros)

    @classmethod
    def _wrap(cls, data: TableData) -> "Table":
        table = cls.__new__(cls)
        table._data = data
        return table

    @classmethod
    def from_records(
        cls, X: Any, weights: Any = None, categories: Any = None, structural_zeros: Any = None
    ) -> "Table":
        """Tabulate records, with a row for each individual or weighted group.

        Parameters
        ----------
        X : data frame or array-like of shape (n_rows, n_variables)
            A pandas, Polars or Arrow frame, an array or a list of rows. A lazy frame (Polars,
            DuckDB, Dask) is grouped by its own engine, and only the occupied cells are loaded.
            NaN, None and blank text are missing.
        weights : array-like or column name, optional
            The frequency of each row. In a frame, a row of weight zero still declares its
            labels, so a listed table keeps its empty categories. In an array it is ignored
            altogether, as scikit-learn expects.
        categories : dict, optional
            Maps a variable to its labels in order. By default a Categorical's own, else sorted.
        structural_zeros : list of tuples or boolean array, optional
            The impossible cells: their labels, or an array that is True for them.

        Returns
        -------
        Table

        Examples
        --------
        >>> import pandas as pd
        >>> from skcat import Table
        >>> cells = pd.DataFrame({"dose": ["low", "high"], "n": [7, 5]})
        >>> Table.from_records(cells, "n", categories={"dose": ["low", "high"]}).to_numpy()
        array([7., 5.])
        """
        data = as_table(X, weights, categories=categories, structural_zeros=structural_zeros)
        return cls._wrap(data)

    @classmethod
    def from_long(
        cls,
        X: Any,
        *,
        subject: Any,
        time: Any,
        response: Any,
        by: Any = None,
        weights: Any = None,
        categories: Any = None,
    ) -> "Table":
        """Tabulate long data, with a row for each answer, as one variable for each time.

        Parameters
        ----------
        X : data frame or array-like
            Any frame that `from_records` takes. Columns that no argument names are ignored, and
            the order of the rows does not matter.
        subject : column name, or list of them
            Whose answer a row is. List several if subjects are numbered afresh in each group.
        time : column name
            When the answer was given, or by which rater, or to which item. A subject has at most
            one row for each time, and an absent row is a gap.
        response : column name, or list of them
            The answer, or several that were given together. Each has the same categories at
            every time.
        by : column name, or list of them, optional
            Columns that are constant within a subject, and become variables. It is enough that
            one of a subject's rows gives the value.
        weights : column name or array-like, optional
            The frequency of each row's subject, so constant within a subject.
        categories : dict, optional
            Maps a `response`, `time` or a column in `by` to its labels in order. By default a
            Categorical's own, else sorted, with the time "wave 2" before "wave 10".

        Returns
        -------
        Table
            Its variables are the times, named by their labels, and then those of `by`. With
            several responses each time has a variable for each, named ``{response}_{time}``. In a
            marginal formula the name of the `time` column is a slope if the times are numbers,
            and otherwise a factor.

        Examples
        --------
        >>> from skcat import GeneralizedLoglinear, Table
        >>> from skcat.datasets import load_koch
        >>> trial = Table.from_long(load_koch(), subject="id", time="day", response="y", by="trt")
        >>> trial
        <Table of 72 individuals: 3 (3) × 7 (3) × 10 (3) × 14 (3) × trt (2)>
        >>> model = GeneralizedLoglinear(
        ...     measure="cumulative_logits", formula="level + trt + day", strata="trt"
        ... )
        >>> model.fit(trial).results_.params.index.tolist()
        ['Intercept', 'level[T.2]', 'trt[T.1]', 'day']
        """
        return cls._wrap(table_of_long(X, subject, time, response, by, weights, categories))

    @classmethod
    def from_survey(
        cls,
        X: Any,
        *,
        weights: Any,
        stratum: Any = None,
        cluster: Any = None,
        fpc: Any = None,
        replicates: Any = None,
        replicate_scale: Any = None,
        domain: Any = None,
        lonely: Literal["error", "certainty", "adjust"] = "error",
        calibrate: Any = None,
        mse: bool = False,
        categories: Any = None,
        structural_zeros: Any = None,
    ) -> "Table":
        """Tabulate a weighted, stratified or clustered sample, with its design.

        Every model fitted to the table, or to a `margin` of it, has design-based standard errors
        and tests. The columns that the arguments name are not variables, but `stratum` becomes one
        where ``strata=`` or `margin` names it.

        Parameters
        ----------
        X : data frame or array-like
            Any frame that `from_records` takes, with a row for each individual in the whole
            sample. Select a subpopulation by `domain`, not by dropping rows.
        weights : column name
            The sampling weights. Their scale matters only to totals.
        stratum : column name, optional
            The strata of the design.
        cluster : column name, or list of them, optional
            The primary sampling units, which may be numbered afresh in each stratum. By default
            each row is one. A list names the units of each stage, from the first.
        fpc : column name, or list of them, optional
            The number of clusters in the stratum's population, for a finite population correction.
            In a list, each later one is the number of units in the cluster of the stage above. A
            stage adds variance only if the stage above has an `fpc`.
        replicates : list of column names, optional
            Replicate weights, in place of `stratum`, `cluster` and `fpc`. Some may be negative.
            Factors that average 1 in each row are multiplied by `weights`.
        replicate_scale : float, or one for each replicate, optional
            The covariance of the cells' shares is this times their sum of squares about the mean
            of the replicates. It must be given with `replicates`. All other variances are
            linearised from that covariance: no model is fitted again to each replicate.
        domain : column name or boolean array, optional
            True for the rows to analyse. The others may have gaps, and still shape the design.
            A Series is matched to X by its index.
        lonely : {"error", "certainty", "adjust"}, default="error"
            A stratum with one cluster is refused, adds no variance, or is measured from the
            overall mean.
        calibrate : dict, optional
            Maps a variable, or a tuple of them, to a dict or Series of its population totals. The
            weights of all the rows are raked to them, and so is each replicate. Every variance
            allows for that (Deville and Särndal 1992). Weights that were already raked stay as
            they are, and the variances allow for the raking.
        mse : bool, default=False
            Centre the replicates on the full sample, not on their mean.
        categories, structural_zeros
            As for `from_records`.

        Returns
        -------
        Table
            Its counts are scaled to sum to the number of rows in the domain with a positive weight.

        Examples
        --------
        >>> from skcat import LoglinearModel, Table
        >>> from skcat.datasets import load_nhanes
        >>> X = load_nhanes()
        >>> survey = Table.from_survey(X, weights="weight", stratum="stratum", cluster="psu")
        >>> survey.design_df
        16
        >>> results = LoglinearModel().fit(survey.margin("race", "sex")).results_
        >>> round(float(results.gof.pvalue["pearson"]), 5)
        0.04163
        """
        data, row_weights = cls._tabulate_survey(
            X,
            categories,
            weights=weights,
            stratum=stratum,
            cluster=cluster,
            fpc=fpc,
            replicates=replicates,
            replicate_scale=replicate_scale,
            domain=domain,
            lonely=lonely,
            calibrate=calibrate,
            mse=mse,
        )
        table = cls._wrap(declare(data, None, structural_zeros))
        table._weights = row_weights
        return table

    @property
    def weights(self) -> pd.Series | None:
        """The sampling weight of each row of the survey, after any raking.

        It has every row, also those outside the domain. It is None unless the table came straight
        from `from_survey`; a `margin` does not keep the rows.
        """
        return None if self._weights is None else self._weights.copy()

    @property
    def design_df(self) -> int | None:
        """The degrees of freedom of the survey's design; None if the table has no design.

        They are the clusters less the strata, counting those with rows in the domain, or the rank
        of the replicate weights less one.
        """
        return None if self._data.design.is_simple else int(self._data.design.df)

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The names of the variables."""
        return self._data.names

    @property
    def categories(self) -> dict[Hashable, list]:
        """The labels of each variable, in order."""
        return dict(zip(self.names, map(list, self._data.labels), strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of categories of each variable."""
        return self._data.shape

    @property
    def total(self) -> float:
        """The number of individuals, partly classified ones included."""
        return self._data.total

    def margin(self, *names: Any) -> "Table":
        """Sum over all the variables but those named.

        Gaps remain, so the total is unchanged. A cell of the margin is a structural zero if
        all the cells that it sums are.

        Parameters
        ----------
        *names : variable names or positions
            The variables to keep, in the order wanted.

        Returns
        -------
        Table

        Examples
        --------
        >>> from skcat import Table
        >>> Table([[1, 2], [3, 4]], ["a", "b"]).margin("b").to_numpy()
        array([4., 6.])
        """
        keys = list_keys(self.names, names[0] if len(names) == 1 else names)
        data = self._data.with_design_variable(keys)
        axes = _find_axes(data, keys)
        shape = [data.shape[axis] for axis in axes]
        codes, counts = merge_rows(list(data.codes.T[axes]), shape, data.counts)
        zeros, n_zeros = merge_rows(list(data.zeros.T[axes]), shape)
        n_summed = data.n_cells // np.prod(shape, dtype=object)
        margin = replace(
            data,
            names=tuple(data.names[axis] for axis in axes),
            labels=tuple(data.labels[axis] for axis in axes),
            codes=codes,
            counts=counts,
            zeros=zeros[n_zeros == min(n_summed, len(data.zeros) + 1)],
            ordered=tuple(data.ordered[axis] for axis in axes),
            design=data.design.margin(axes, shape),
        )
        return self._wrap(margin)

    def supplement(self, names: Any, counts: Any) -> "Table":
        """Add individuals who were classified by only some of the variables.

        Parameters
        ----------
        names : variable or list of variables
            The variables that were observed.
        counts : array-like, Series or DataFrame
            Their counts. An array follows the table's order of categories; a Series or a
            crosstab is matched by label.

        Returns
        -------
        Table
            A new table, for ``SupplementedMarginsModel``.

        Examples
        --------
        >>> from skcat import Table
        >>> Table([[1, 2], [3, 4]], ["a", "b"]).supplement("a", [5, 6])
        <Table of 21 individuals (11 partly classified): a (2) × b (2)>
        """
        data = self._data
        data.design.check("supplement")
        axes = _find_axes(data, list_keys(self.names, names))
        if is_labelled(counts):
            own = [name for index in counts.axes for name in index.names]
            if len(own) == len(axes) and set(own) == {data.names[axis] for axis in axes}:
                axes = [data.axis(name) for name in own]
        categories = {data.names[axis]: data.labels[axis] for axis in axes}
        extra = table_of_counts(counts, list(categories), categories)
        codes = np.full((len(extra.codes), len(data.names)), MISSING, data.codes.dtype)
        codes[:, axes] = extra.codes
        data = data.with_counts(np.vstack([data.codes, codes]), np.r_[data.counts, extra.counts])
        check_possible(data)
        return self._wrap(data)

    def to_numpy(self) -> Array:
        """Return the counts as an array with an axis for each variable.

        Returns
        -------
        ndarray
            Structural zeros are 0. A table with gaps, or too many cells to list, is refused.

        Examples
        --------
        >>> from skcat import Table
        >>> Table.from_records([["a", "x"], ["a", "y"], ["b", "y"], ["b", "y"]]).to_numpy()
        array([[1., 1.],
               [0., 2.]])
        """
        data = self._data
        require_complete(data, "to_numpy(), unlike to_frame(),")
        LISTED_CELLS.check(
            data.n_cells, "to_numpy()", "Take a margin first, or use to_frame(occupied=True)."
        )
        counts = np.zeros(data.n_cells)
        counts[flat_index(data.codes, data.shape)] = data.counts
        return counts.reshape(data.shape)

    def to_records(self) -> pd.DataFrame:
        """Return a row for each individual. The counts must be whole numbers.

        Returns
        -------
        DataFrame
            A Categorical for each variable, with NaN for gaps.

        Examples
        --------
        >>> from skcat import Table
        >>> Table([2, 1], ["vote"], {"vote": ["yes", "no"]}).to_records()
          vote
        0  yes
        1  yes
        2   no
        """
        data = self._data
        remedy = "Use to_frame(occupied=True), with its counts as weights."
        repeats = np.rint(data.counts)
        if (is_fractional := np.abs(repeats - data.counts) > _WHOLE * data.counts).any():
            data.design.check("records")
            row = is_fractional.argmax()
            raise ValueError(
                "Records need counts that are whole numbers, but "
                f"{data.describe_cell(data.codes[row])} has the fractional count "
                f"{data.counts[row]:.10g}. {remedy}"
            )
        RECORDS.check(int(data.total), "to_records()", remedy)
        LISTED_CODES.check(int(data.total) * len(data.names), "to_records()", remedy)
        return decode(data, np.repeat(data.codes, repeats.astype(np.intp), axis=0))

    def to_frame(self, *, occupied: bool = False, name: Hashable = "count") -> pd.DataFrame:
        """Return a row for each possible cell, then one for each partly classified count.

        Parameters
        ----------
        occupied : bool, default=False
            Leave out the empty cells, which works for a table of any size.
        name : str, default="count"
            The name of the column of counts.

        Returns
        -------
        DataFrame
            A Categorical for each variable, with NaN for gaps, and the counts.

        Examples
        --------
        >>> from skcat import Table
        >>> Table([[1, 0], [3, 4]], ["a", "b"]).to_frame()
           a  b  count
        0  0  0    1.0
        1  0  1    0.0
        2  1  0    3.0
        3  1  1    4.0
        """
        data = self._data
        if name in data.names:
            raise ValueError(
                f"The variable {name!r} clashes with the column of counts. Give that another "
                "name, as in to_frame(name='Freq')."
            )
        partial = (data.codes == MISSING).any(axis=1)
        cells = data.codes[~partial]
        counts = data.counts[~partial]
        if not occupied:
            check_listing(data.n_cells, data.shape, "to_frame()", "Use to_frame(occupied=True).")
            complete = self._wrap(replace(data, codes=cells, counts=counts)).to_numpy()
            cells = list_cells(data)
            counts = np.delete(complete.ravel(), flat_index(data.zeros, data.shape))
        frame = decode(data, np.vstack([cells, data.codes[partial]]))
        frame[name] = np.r_[counts, data.counts[partial]]
        return frame

    def __repr__(self) -> str:
        data = self._data
        variables = [f"{name} ({size})" for name, size in zip(self.names, self.shape, strict=True)]
        if len(variables) > 6:
            variables[3:-1] = ["…"]
            variables[-1] += f", {len(self.names)} variables, {format_size(data.n_cells)} cells"
        partial = data.design.individuals(data)[(data.codes == MISSING).any(axis=1)].sum()
        return (
            f"<Table of {self.total:,.10g} individuals"
            + (f" ({partial:,.10g} partly classified)" if partial else "")
            + f": {' × '.join(variables)}"
            + ("" if data.design.is_simple else f", a survey with {self.design_df:,} df")
            + (f", {len(data.zeros):,} structural zero(s)>" if len(data.zeros) else ">")
        )


def _find_axes(data: TableData, keys: list[Any]) -> list[int]:
    axes = [data.axis(key) for key in keys]
    if not axes:
        raise ValueError(f"Name at least one of the variables {show(data.names)}.")
    check_names(data.names[axis] for axis in axes)
    return axes
