"""Random tables against R's gnm: python -m tests.benchmarks.association_optima [tables]."""

import io
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from skcat import LogMultiplicativeModel, Table

# G² may differ by this much, since gnm stops sooner on the way to infinity.
TOLERANCE = 1e-3
# Our formula, gnm's, the layers, and whether the diagonal is left out.
KINDS = {
    "rc": ("rc(a, b)", "a + b + Mult(a, b)", 1, False),
    "two dimensions": ("rc(a, b, 2)", "a + b + instances(Mult(a, b), 2)", 1, False),
    "no diagonal": ("rc(a, b)", "a + b + Mult(a, b)", 1, True),
    "homogeneous": (
        "homogeneous(a, b) + diag(a, b)",
        "a + b + Diag(a, b) + MultHomog(a, b)",
        1,
        False,
    ),
    "unidiff": ("unidiff(a, b, c)", "a*c + b*c + Mult(c, a:b)", 3, False),
    "two terms": ("rc(a, b) + rc(a, c)", "a + b + c + Mult(a, b) + Mult(a, c)", 3, False),
}


def random_case(seed):
    """Ordered associations, with noise, and from 2 to 200 individuals a cell."""
    rng = np.random.default_rng(seed)
    kind = list(KINDS)[seed % len(KINDS)]
    _, _, n_layers, is_hollow = KINDS[kind]
    size = rng.integers(5, 9)
    scores = np.sort(rng.normal(size=size))
    strengths = rng.uniform(0.2, 0.8, n_layers)
    logs = np.multiply.outer(np.outer(scores, scores + rng.normal(0, 0.3, size)), strengths)
    logs += rng.normal(0, 0.2, logs.shape) + rng.normal(0, 0.4, (size, 1, n_layers))
    means = np.exp(logs) / np.exp(logs).mean() * rng.choice([2, 5, 20, 200])
    cells = pd.DataFrame(np.ndindex(logs.shape), columns=list("abc"))
    cells = cells.assign(count=rng.poisson(means).ravel(), seed=seed, kind=kind)
    return cells[(cells.a != cells.b) | (not is_hollow)]


def our_fit(cells):
    formula, _, n_layers, is_hollow = KINDS[cells.kind.iloc[0]]
    names = list("abc" if n_layers > 1 else "ab")
    labels = {name: sorted(set(cells[name])) for name in names}
    zeros = [(each, each) for each in labels["a"]] if is_hollow else None
    table = Table.from_records(cells[[*names, "count"]], "count", labels, zeros)
    with warnings.catch_warnings(action="ignore"):
        results = LogMultiplicativeModel(formula, random_state=0).fit(table).results_
    state = "diverges" if results._fit.solution.diverges else "stalls"
    return results.deviance, results.df_nominal, "converges" if results.converged else state


def their_fits(cases):
    cells = pd.concat(cases)
    cells["formula"] = [f"count ~ {KINDS[kind][1]}" for kind in cells.kind]
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        cells.to_csv(file.name, index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), file.name]
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    names = ["seed", "gnm", "gnm_df", "gnm_converged"]
    return pd.read_csv(io.StringIO(printed), sep=r"\s+", names=names, index_col="seed")


def main(n_tables=240, first=0):
    cases = [random_case(seed) for seed in range(first, first + n_tables)]
    frame = their_fits(cases)
    frame["kind"] = [cells.kind.iloc[0] for cells in cases]
    frame["ours"], frame["df"], frame["state"] = zip(*map(our_fit, cases), strict=True)
    excess = frame.ours - frame.gnm
    frame["fit"] = np.select([excess > TOLERANCE, excess < -TOLERANCE], ["worse", "better"], "same")
    is_clear = (frame.state == "converges") & (frame.fit == "same")
    failed = (frame.fit == "worse") & (frame.state != "diverges") | (frame.state == "stalls")
    failed |= is_clear & (frame.df != frame.gnm_df)
    print(frame[failed | (frame.fit == "worse")].to_string(), end="\n\n")
    print(pd.crosstab(frame.kind, [frame.state, frame.fit]).to_string())
    return int(failed.any())


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
