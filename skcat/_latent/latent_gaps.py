"""Gaps at random in the items of a latent model."""

from functools import cached_property

from skcat._likelihood.gaps import CountsWithGaps
from skcat._likelihood.on_tree import GapsOnTree, can_be_listed

# With more cells the saturated fit takes far longer than the latent one, and G² is not chi-square.
_FEW_CELLS = 100_000


class GapsBesideLatent(GapsOnTree):
    """A latent fit is quick at any size, so it waits for a saturated one only in a small table."""

    # There is no hierarchy, and so no tree, on the observed variables.
    sum_expectations = CountsWithGaps.sum_expectations

    @cached_property
    def can_fit_saturated(self) -> bool:
        is_small = self.hypothesis.n_cells <= _FEW_CELLS
        return is_small and can_be_listed(self.hypothesis, self.counts)
