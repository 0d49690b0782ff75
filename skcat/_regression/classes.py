"""`classes_`, and a `y` that one of scikit-learn's meta-estimators may have recoded.

`cross_val_predict`, `VotingClassifier` and others replace each label of y by its place among the
sorted labels before they call `fit`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from skcat._regression.rows import Rows
from skcat._table.declare import declared_categories
from skcat._table.labels import positions, show, sort_labels
from skcat._table.reading.columns import read_column
from skcat._table.reading.source import Source
from skcat._table.roles.answers import read_response
from skcat._table.rows import UNKNOWN
from skcat._typing import Array
from skcat._warn import warn
from skcat.exceptions import DataWarning


def _sorted(labels: Iterable[Any]) -> list:
    """As `numpy.unique` sorts them, so with '10' before '5'."""
    labels = list(labels)
    return sorted(labels) if all(isinstance(each, str) for each in labels) else sort_labels(labels)


def as_encoded(categories: Any, y: Any, name: str) -> Any:
    """`categories`, with codes for the response's labels if y has those codes in their place."""
    by_column = categories if isinstance(categories, Mapping) else {name: categories}
    if by_column.get(name) is None or (values := np.asarray(y)).dtype.kind not in "iu":
        return categories
    declared = declared_categories([name], {name: by_column[name]})[0]
    present = np.unique(values).tolist()
    has_codes = bool(present) and present[0] >= 0 and present[-1] == len(declared) - 1
    if not has_codes or UNKNOWN not in positions(present, declared):
        return categories
    in_sorted_order = _sorted(declared)
    codes = [in_sorted_order.index(label) for label in declared]
    if codes != sorted(codes):
        warn(
            f"y has numbers in place of the categories {show(declared)}. They are taken as "
            f"scikit-learn's codes, so 0, 1, … stand for {show(in_sorted_order)}. To be sure of "
            "the order, keep the response in X and name it on the left of the formula.",
            DataWarning,
        )
    return {**by_column, name: codes}


def class_labels(rows: Rows, source: Source, column: str | None, y: Any) -> tuple[Array, list[int]]:
    """`classes_`, and the place of each among `rows.classes`."""
    places = {label: place for place, label in enumerate(rows.classes)}
    if column is not None and y is not None:
        places = _places_of_recoded(rows, source, column, y) or places
    labels = _sorted(places)
    return pd.Index(labels).to_numpy(), [places[label] for label in labels]


def _places_of_recoded(rows: Rows, source: Source, column: str, y: Any) -> dict[Any, int] | None:
    """If y is the response under other labels, the place of each among `rows.classes`."""
    response = read_column(source.select([column])[column], column)
    target = read_response(y, "y", len(response.codes))
    has_both = (response.codes >= 0) & (target.codes >= 0)
    keys = response.codes[has_both].astype(np.int64) * len(target.labels) + target.codes[has_both]
    own, other = np.divmod(np.unique(keys), len(target.labels))
    if not len(set(own)) == len(set(other)) == len(own) >= len(rows.response.labels):
        warn(
            f"y is not the response {column!r} that the formula names, and is ignored. To fit y, "
            f"as OneVsRestClassifier needs, leave '{column} ~' out of the formula.",
            DataWarning,
        )
        return None
    places = positions([response.labels[code] for code in own], rows.classes)
    labels = [target.labels[code] for code in other]
    if positions(labels, rows.classes) == places:
        return None
    return dict(zip(labels, places, strict=True))
