"""A long panel, on SIMULATED data: is there a trend over 20 waves?

With five answers a wave, the table has far too many cells to list. skcat works from the occupied
ones, and assumes nothing about how a person's answers are related over time.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from skcat import MarginalHomogeneity, MarginalModel

PEOPLE = 2000
WAVES = 20
SLOPE = 0.01  # the true rise in the mean answer from one wave to the next

# Each person has a stable leaning, and answers on a scale from 0 to 4. Leanings are symmetric
# about one half, so the mean answer at a wave is exactly 2 + SLOPE * wave.
rng = np.random.default_rng(0)
waves = np.arange(WAVES)
leaning = 0.1 + 0.8 * expit(rng.normal(scale=1.5, size=(PEOPLE, 1)))
answers = rng.binomial(4, leaning + SLOPE * waves / 4)
panel = pd.DataFrame(answers, columns=[f"wave{wave}" for wave in waves])
print(
    f"SIMULATED data: {PEOPLE:,} people, {WAVES} waves, {5**WAVES:,} cells, "
    f"{len(panel.drop_duplicates()):,} occupied.\n"
)

models = {
    "constant mean": MarginalHomogeneity(measure="mean"),
    "linear trend": MarginalModel(measure="mean", formula="wave", covariates={"wave": waves}),
}
for name, model in models.items():
    statistic, df, p = model.fit(panel).results_.gof.loc["likelihood_ratio"]
    print(f"{name}: G² = {statistic:.1f} on {df:.0f} df, p = {p:.2g}")

trend = models["linear trend"].results_
low, high = trend.conf_int().loc["wave"]
print(
    f"\nA constant mean is rejected, and a straight line fits. The mean rises by "
    f"{trend.params['wave']:.4f} a wave\n"
    f"(95% interval {low:.4f} to {high:.4f}); the simulation's true slope is {SLOPE}."
)
