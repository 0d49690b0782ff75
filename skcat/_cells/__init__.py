"""Tables without labels: counts, strata, margins, and distributions, listed or on a tree."""
