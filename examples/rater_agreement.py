"""Rater agreement: how closely do two gradings on one scale agree, and is one of them harsher?

The "raters" here are not people. They are a woman's right and left eyes, each graded for
distance vision (Stuart 1955). The table has the form of two judges grading the same cases, and
the analysis is the same.
"""

import numpy as np

from skcat import MarginalModel, SymmetryFamily
from skcat.datasets import load_vision
from skcat.measures import Kappa
from skcat.stats import estimate

table = load_vision()
same = np.trace(table.to_numpy()) / table.total
print(f'The "raters" are the right and left eyes of {table.total:,.0f} women.')
print(f"They give the same grade in {same:.1%} of cases. Corrected for chance:")

# Quadratic weights give partial credit for a near miss.
for name, measure in {"kappa": Kappa(), "weighted kappa": Kappa(weights="quadratic")}.items():
    value, _, low, high = estimate(table, measure).iloc[0]
    print(f"  {name} = {value:.3f} (95% interval {low:.3f} to {high:.3f})")

# Kappa cannot tell bias from noise. If disagreement were noise alone, the table would be symmetric.
symmetry = SymmetryFamily().fit(table).results_
one_sided = SymmetryFamily("conditional").fit(table).results_
print("\nDoes disagreement run both ways equally?")
for name, results in {"symmetry": symmetry, "one eye favoured": one_sided}.items():
    p = results.deviance_pvalue
    print(f"  {name}: G² = {results.deviance:.2f} on {results.df_resid} df, p = {p:.3f}")

# The grades score 1 (highest) to 4 (lowest).
means = MarginalModel(measure="mean", formula="margin").fit(table).results_
difference, se = means.summary_frame().loc["margin[T.left]", ["estimate", "se"]]
print(
    f"\nNo: when the eyes differ, the right is the better one "
    f"{np.exp(one_sided.params['above']):.2f} times as often as the left.\n"
    f"The bias is small: the left eye averages {difference:.3f} of a grade worse "
    f"(standard error {se:.3f})."
)
