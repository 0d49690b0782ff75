"""What an editor must accept and reject. mypy checks this file, and nothing runs it.

Each `type: ignore` marks an error that must be found: mypy fails if one is not needed.
"""

# mypy: warn-unused-ignores

from typing import TYPE_CHECKING, assert_type

import skcat
import skcat.measures
from skcat._inference.reference import ChiSquareTest

if TYPE_CHECKING:
    table = skcat.datasets.load_vision()
    assert_type(skcat.LoglinearModel().fit(table).results_, skcat.Results)
    assert_type(skcat.LatentClassModel(2).fit(table).results_.entropy, float)
    assert_type(
        skcat.LatentModel(skcat.LoglinearModel(), latent={}).fit(table).results_.entropy, float
    )
    assert_type(skcat.LatentMarkovModel().fit(table).results_, skcat.LatentResults)
    assert_type(skcat.OrderRestrictedModel().fit(table).results_, skcat.OrderRestrictedResults)
    assert_type(skcat.LogMultiplicativeModel().fit(table).results_, skcat.MultiplicativeResults)
    assert_type(skcat.MarginalRegression("y ~ x").fit(table).results_, skcat.RegressionResults)
    assert_type(skcat.stats.bowker(table), ChiSquareTest)
    skcat.SupplementedMarginsModel(
        skcat.MarginalModel(measure=skcat.measures.Kappa()), method="wls"
    )

    skcat.LoglinearModel(method="mle")  # type: ignore[arg-type]
    skcat.MarginalModel(measure="gama")  # type: ignore[arg-type]
    skcat.SymmetryFamily(kind="quasi")  # type: ignore[arg-type]
    skcat.MarginalRegression("y ~ x", association="ar")  # type: ignore[arg-type]
    skcat.stats.estimate(table, "kappa", missing="drop")  # type: ignore[arg-type]
    skcat.LoglinModel()  # type: ignore[attr-defined]
