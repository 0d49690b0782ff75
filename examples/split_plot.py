"""A split-plot experiment with a binary response (Lessler 1962).

Men classed objects as masculine or feminine. Group C was told the purpose of the study and group
A was not: that is the whole-plot factor. Each man answered at three speeds of exposure: that is
the split-plot factor. The model is for the log odds of "feminine" at each speed, and leaves the
dependence among one man's answers free.
"""

from skcat import GeneralizedLoglinear
from skcat.datasets import load_symbolism
from skcat.model_selection import compare_params

table = load_symbolism()


def fit(formula):
    """In a formula, `margin` is the repeated factor, here the speed."""
    model = GeneralizedLoglinear(["slow", "medium", "fast"], formula=formula, strata=["group"])
    return model.fit(table).results_


additive = fit("group + margin")
shares = additive.measure("probabilities")["observed"].xs("feminine", level="level")
print('Share who answered "feminine"', shares.unstack(sort=False).round(3), sep="\n")

print("\nLikelihood-ratio tests")
tests = {
    "group by speed": fit("group * margin").compare_lr_test(additive),
    "group": additive.compare_lr_test(fit("margin")),
    "speed": additive.compare_lr_test(fit("group")),
}
for effect, (statistic, p, df) in tests.items():
    print(f"  {effect:<15} G² = {statistic:5.2f} on {df} df, p = {p:.4f}")

print('\nBoth factors matter, with no sign of interaction. Odds ratios for "feminine":')
contrasts = {
    "group[T.C]": "told against not told",
    "margin[T.medium]": "medium against slow",
    "margin[T.fast]": "fast against slow",
}
ratios = compare_params({"odds ratio (95% interval)": additive}, exp=True)
print(ratios.loc[list(contrasts)].rename(contrasts))
