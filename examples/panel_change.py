"""Change in a panel: did Dutch voters shift between February and March 1977?

The same people answered twice, so the two months are not independent samples. Marginal
homogeneity tests for net change and assumes nothing about how a person's answers are related.
"""

import numpy as np

from skcat import MarginalHomogeneity
from skcat.datasets import load_politics

panel = load_politics()
questions = {"party": ("vote_feb", "vote_mar"), "prime minister": ("pm_feb", "pm_mar")}

shares = {}
pvalues = {}
for question, months in questions.items():
    results = MarginalHomogeneity(list(months)).fit(panel).results_
    shares[question] = results.measure()["observed"]
    pvalues[question] = results.deviance_pvalue
    stayed = np.trace(panel.margin(*months).to_numpy()) / panel.total
    print(f"Preferred {question}: {1 - stayed:.1%} of {panel.total:,.0f} people changed answer.")
    print(shares[question].unstack(sort=False).round(3))
    print(f"Test of no net change: G² = {results.deviance:.2f} on {results.df_resid} df\n")

party = shares["party"]
print(
    f"Party preference shifted (p = {pvalues['party']:.4f}): the left went from "
    f"{party['vote_feb', 'left']:.1%} to {party['vote_mar', 'left']:.1%}.\n"
    "More people changed their choice of prime minister, but their moves largely cancel: there\n"
    f"is no clear net change (p = {pvalues['prime minister']:.2f})."
)

# A margin can be a pair of variables, so two turnover tables can be compared as well.
steadiness = MarginalHomogeneity(list(questions.values()), measure="kappa").fit(panel).results_
kappa_party, kappa_minister = steadiness.measure()["observed"]
print(
    f"\nParty is the steadier preference: kappa between the months is {kappa_party:.2f} against "
    f"{kappa_minister:.2f}\n(equal kappas: G² = {steadiness.deviance:.2f} on "
    f"{steadiness.df_resid} df, p = {steadiness.deviance_pvalue:.1g})."
)
