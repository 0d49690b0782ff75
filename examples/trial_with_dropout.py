"""A trial with dropout: do patients improve, and does the drug speed it up?

The data are SIMULATED, so that the answer is known. Pain is graded at four visits. Patients whose
pain has gone often stop coming, so those who remain are the worse ones, and an analysis that takes
the gaps as pure chance misses the improvement of the untreated.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from skcat import MarginalRegression

GRADES = ["none", "mild", "severe"]
TRUTH = {"week": 0.15, "arm[T.drug]:week": 0.2}


def write_trial(path, n_patients=800, n_weeks=4):
    rng = np.random.default_rng(0)
    patient, week = np.indices((n_patients, n_weeks))
    is_treated = patient % 2
    age = rng.integers(30, 80, n_patients)[patient]
    shift = (TRUTH["week"] + TRUTH["arm[T.drug]:week"] * is_treated) * week - 0.02 * (age - 55)
    normal = 0.8 * rng.standard_normal((n_patients, 1)) + 0.6 * rng.standard_normal(week.shape)
    grade = np.digitize(special.logit(special.ndtr(normal)) - shift, [-1.0, 0.5])
    leaves = rng.random(week.shape) < np.array([0.55, 0.1, 0.02])[grade]
    is_seen = leaves.cumsum(axis=1) <= leaves
    arm = np.array(["placebo", "drug"])[is_treated]
    pain = np.array(GRADES)[grade]
    columns = {"patient": patient, "arm": arm, "age": age, "week": week, "pain": pain}
    pd.DataFrame({name: own[is_seen] for name, own in columns.items()}).to_csv(path, index=False)


with tempfile.TemporaryDirectory() as folder:
    write_trial(path := Path(folder, "trial.csv"))
    trial = pd.read_csv(path)
seen = trial.groupby("week").size()
print(f"SIMULATED data: {seen.iloc[-1]} of {seen.iloc[0]} patients came to the last visit.\n")

model = MarginalRegression(
    "pain ~ arm * week + center(age)",
    subject="patient",
    time="week",
    measure="cumulative_logits",
    categories={"pain": GRADES, "arm": ["placebo", "drug"]},
)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    naive = model.set_params(association="independence").fit(trial).results_
print("Estimating equations warn:", *(warning.message for warning in caught), end="\n\n")

results = model.set_params(association="exchangeable", method="ml").fit(trial).results_
print(results.summary())
serial = model.set_params(association="ar1").fit(trial).results_
print(f"\nThe association: AIC {results.aic:.0f} if exchangeable, {serial.aic:.0f} if ar1.")
print(
    f"The weekly trend on placebo is {results.params['week']:.2f} by maximum likelihood and "
    f"{naive.params['week']:z.2f} by estimating equations; the truth is {TRUTH['week']}."
)

ratio = results.summary_frame(exp=True).loc["arm[T.drug]:week"]
free = results.predicted({"arm": ["placebo", "drug"], "week": 3})["estimate"].xs("none", level=-1)
print(
    f"Each week the drug multiplies the odds of less pain by a further {ratio['estimate']:.2f} "
    f"(95% interval {ratio['lower']:.2f} to {ratio['upper']:.2f}).\nHad all stayed, "
    f"{free['drug', 3]:.0%} would be free of pain by week 3, against {free['placebo', 3]:.0%} on "
    "placebo."
)
