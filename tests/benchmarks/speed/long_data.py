"""A row that times the reading of long data against pandas."""

from functools import partial

from skcat import Table
from tests.benchmarks.speed.measuring import timed
from tests.benchmarks.speed.report import Line, close
from tests.benchmarks.speed.workloads import panel


def from_long():
    """Both start from one pandas frame. skcat also counts the subjects, and pandas does not."""
    long = panel(200_000, 5, 4).reset_index(names="id").melt("id", var_name="wave")
    long = long.assign(wave=long["wave"].factorize()[0]).sort_values(["id", "wave"])
    as_text = long.assign(id=long["id"].map("p{}".format)).sample(frac=1, random_state=0)
    for X, note in (long, "sorted"), (as_text, "shuffled, text ids"):
        ours = timed(partial(Table.from_long, X, subject="id", time="wave", response="value"))
        theirs = timed(partial(X.pivot, index="id", columns="wave", values="value"))
        counts = Table.from_records(theirs.value).to_numpy()
        checks = [close("counts", ours.value.to_numpy(), counts, 0)]
        yield Line(f"from_long, 1,000,000 rows, {note}", "pandas pivot", ours, theirs, 1, checks)


ROWS = (from_long,)
