"""Classical tests, and estimates of measures, that need no model to be set up."""

from skcat.stats._agreement import agreement
from skcat.stats._bounds import bounds
from skcat.stats._estimate import estimate
from skcat.stats._homogeneity import bhapkar, bowker, caussinus, mcnemar, stuart_maxwell
from skcat.stats._mantel_haenszel import mantel_haenszel
from skcat.stats._pool import pool
from skcat.stats._power import power

__all__ = [
    "agreement",
    "bhapkar",
    "bounds",
    "bowker",
    "caussinus",
    "estimate",
    "mantel_haenszel",
    "mcnemar",
    "pool",
    "power",
    "stuart_maxwell",
]
