"""Records that have several rows for each subject."""

from collections.abc import Hashable, Sequence

from skcat._table.checks.identifiers import LEAST_REPEATS, repeated_id_cause
from skcat._table.checks.names import names_subjects, names_times
from skcat._table.data import TableData
from skcat._table.labels import show
from skcat._table.rows import merge_rows
from skcat._typing import Array

# So many pairs of rows would share a subject and a time by chance that none doing so is design.
_CONVINCING_CLASHES = 12
# With no time and no telling name, only many small groups of one size look like subjects.
_MANY_GROUPS = 20
_SMALL_GROUP = 12


def repeated_subjects(data: TableData, axes: Sequence[int], *, by_name: bool) -> str | None:
    """A warning, if one of `axes` repeats like a subject's id. Its name may stand as evidence."""
    if by_name:
        suspects = [a for a in axes if data.shape[a] > 2 and names_subjects(data.names[a])]
    else:
        suspects = sorted(axes, key=lambda axis: -data.shape[axis])[: 2 * (len(data.names) > 2)]
    for axis in suspects:
        if data.shape[axis] < (3 if by_name else 6):
            continue
        sizes = _sizes(data, [axis])
        n_subjects = len(sizes)
        n_rows = max(sizes.sum(), len(data.counts))
        if n_subjects < 3 or n_rows < LEAST_REPEATS * n_subjects:
            continue
        time = _find_time(data, axis, sizes, 1 if by_name else _CONVINCING_CLASHES)
        if by_name:
            is_long = n_subjects >= max(10, n_rows / n_subjects)
        else:
            is_long = n_subjects >= _MANY_GROUPS and sizes.min() == sizes.max() <= _SMALL_GROUP
        if is_long or time is not None:
            return long_data_message(data.names[axis], n_subjects, n_rows, _roles(data, axis, time))
    return None


def long_data_message(name: Hashable, n_subjects: int, n_rows: float, roles: str = "") -> str:
    return (
        f"{repeated_id_cause(name, n_subjects, n_rows)} For long data, use "
        f"Table.from_long(X, subject={name!r}, {roles or 'time=..., response=...'})."
    )


def _sizes(data: TableData, axes: list[int]) -> Array:
    """The number of rows with each combination that occurs of some variables' labels."""
    codes, sizes = merge_rows(list(data.codes.T[axes]), [data.shape[a] for a in axes], data.counts)
    return sizes[(codes >= 0).all(axis=1)]


def _n_pairs(sizes: Array) -> float:
    return float((sizes * (sizes - 1)).sum() / 2)


def _find_time(data: TableData, subject: int, sizes: Array, convincing: float) -> int | None:
    """A variable whose labels hardly ever repeat within a subject, though by chance they would."""
    if (data.counts % 1).any():
        return None
    for axis in sorted(range(len(data.names)), key=lambda a: not names_times(data.names[a])):
        if axis != subject and 2 * data.shape[axis] * len(sizes) > sizes.sum():
            own = _sizes(data, [axis])
            expected = _n_pairs(sizes) * _n_pairs(own) / max(_n_pairs(own.sum(keepdims=True)), 1)
            if expected >= convincing and _n_pairs(_sizes(data, [subject, axis])) < expected / 25:
                return axis
    return None


def _roles(data: TableData, subject: int, time: int | None) -> str:
    """The other arguments of from_long, as far as the data show them."""
    if time is None:
        return ""
    n_subjects = len(_sizes(data, [subject]))
    others = [axis for axis in range(len(data.names)) if axis not in (subject, time)]
    varying = [data.names[a] for a in others if len(_sizes(data, [subject, a])) > n_subjects]
    by = [data.names[axis] for axis in others if data.names[axis] not in varying]
    if len(varying) != 1:
        return f"time={data.names[time]!r}, response=..."
    return f"time={data.names[time]!r}, response={varying[0]!r}" + f", by={by!r}" * bool(by)


def compared_with_time(data: TableData, axes: Sequence[int]) -> str | None:
    """A warning, if variables that are compared are not all answers."""
    names = [data.names[axis] for axis in axes]
    if data.occasions:
        time_of = data.occasions.time_of
        others = [name for name in names if name not in time_of]
        if 0 < len(others) < len(names):
            return (
                f"{show(others)} was compared with {data.occasions.response!r} at each time, as if "
                f"it were one more answer. Give the model strata={others!r}, or leave it out "
                "with table.margin(...)."
            )
        return None
    for axis, name in zip(axes, names, strict=True):
        sizes = _sizes(data, [axis]) if names_times(name) else ()
        if len(sizes) > 1 and min(sizes) == max(sizes):
            return (
                f"{name!r} looks like the time of long data, but was compared with the answers. "
                f"Use Table.from_long(X, subject=..., time={name!r}, response=...)."
            )
    return None
