"""Did a latent opinion change between two waves, given that its items work alike at both?

The panel is simulated: 40% hold the opinion at the first wave, and 47% at the second.
"""

import numpy as np
import pandas as pd

from skcat import LatentModel, LoglinearModel, MarginalHomogeneity, SimultaneousModel

# Each item's probability of a yes from those without the opinion, and from those with it.
YES = {"a": [0.15, 0.8], "b": [0.25, 0.9], "c": [0.1, 0.7]}
rng = np.random.default_rng(0)
opinions = np.divmod(rng.choice(4, 1500, p=[0.45, 0.15, 0.08, 0.32]), 2)
panel = pd.DataFrame(
    {
        f"{item}{wave}": rng.binomial(1, np.take(probabilities, opinion))
        for wave, opinion in enumerate(opinions, 1)
        for item, probabilities in YES.items()
    }
)

measurement = [LoglinearModel("X1*X2 + X1*(a1 + b1 + c1) + X2*(a2 + b2 + c2)")]
for item in YES:
    margins = [("X1", f"{item}1"), ("X2", f"{item}2")]
    measurement.append(MarginalHomogeneity(margins, measure="conditional_probabilities"))


def fit(parts):
    model = LatentModel(SimultaneousModel(parts), latent={"X1": 2, "X2": 2}, random_state=0)
    return model.fit(panel).results_


free = fit(measurement)
print(f"Equal measurement: G² = {free.deviance:.2f} on {free.df_resid} df")
print(free.class_sizes.round(3))

test = free.compare_lr_test(fit([*measurement, MarginalHomogeneity(["X1", "X2"])]))
print(f"No latent change: G² = {test.statistic:.2f} on {test.df} df, p = {test.pvalue:.4f}")
