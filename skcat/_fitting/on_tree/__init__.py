"""Maximum likelihood for a hierarchical model, with gaps or constraints, that lists no cells."""

from skcat._fitting.on_tree.fit import fit_on_tree
from skcat._fitting.on_tree.road import require_listable, suits_tree

__all__ = ["fit_on_tree", "require_listable", "suits_tree"]
