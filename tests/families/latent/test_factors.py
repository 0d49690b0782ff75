"""A new kind of factor is one subclass, and gets its fit, errors and reports from the rest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from skcat import LatentClassModel
from skcat._latent.factors import LoglinearFactor, ParameterLabel
from tests.families.latent import studies

TRIALS = 3
ANSWERS = np.arange(TRIALS + 1)


class BinomialFactor(LoglinearFactor):
    """A count of successes, with a logit for each class."""

    def parameter_labels(self, data, strata):
        item = self.variable_names(data)[-1]
        return [ParameterLabel(f"logit({item})[{number}]", item) for number in range(2)]

    def parameters(self, probabilities, strata):
        return np.log(probabilities[1::4] / probabilities[::4] / TRIALS), np.zeros(2, dtype=bool)

    def parameter_gradient(self, probabilities, strata, log_gradient):
        return log_gradient[1::4] - log_gradient[::4]


@dataclass(repr=False, eq=False)
class BinomialMixture(LatentClassModel):
    def _item_factor(self, augmented, given, items):
        return BinomialFactor.on(
            augmented.data.shape,
            ((*given, *items),),
            len(given),
            matrix=np.kron(np.eye(2), ANSWERS[:, None]),
            offset=np.tile(np.log(special.comb(TRIALS, ANSWERS)), 2),
        )


def test_a_factor_with_parameters_of_its_own():
    rng = np.random.default_rng(0)
    member = (rng.random(400) < 0.3) * 1
    X = pd.DataFrame(rng.binomial(TRIALS, studies.YES[:3].T[member]), columns=list("abc"))

    def log_likelihood(params):
        success = special.expit(params[1:].reshape(3, 2))
        in_class = stats.binom.pmf(X.to_numpy()[:, :, None], TRIALS, success).prod(axis=1)
        return np.log(in_class @ [1 - params[0], params[0]]).sum()

    start = np.append(0.3, special.logit(studies.YES[:3]))
    bounds = [(0.1, 0.9)] + [(None, None)] * 6
    best = optimize.minimize(lambda params: -log_likelihood(params), start, bounds=bounds).x
    results = BinomialMixture(n_init=3, random_state=0).fit(X).results_
    assert results.params.index[1:4].tolist() == ["class[1]", "logit(a)[0]", "logit(a)[1]"]
    assert results.df_model == 7
    assert_allclose(results.params[1:], best, atol=1e-3)
    assert_allclose(results.bse[1:], studies.standard_errors(log_likelihood, best), rtol=1e-3)
    binomial = stats.binom.pmf(ANSWERS, TRIALS, special.expit(best[1:3, None]))
    assert_allclose(results.response_probabilities["estimate"]["a"], binomial.ravel(), atol=1e-3)
    assert "logit(a)[1]" in str(results.summary())
