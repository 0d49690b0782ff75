"""The likelihood of rows under a network of conditional tables, by the quickest pass that suits."""

from skcat._latent.e_steps.chain import Chain
from skcat._latent.e_steps.listed import Listed
from skcat._latent.e_steps.mixture import Mixture
from skcat._latent.e_steps.on_tree import Pass
from skcat._latent.network import Network
from skcat._typing import Array

__all__ = ["Pass", "pass_over"]


def pass_over(network: Network, codes: Array, weights: Array | None = None) -> Pass:
    """Rows of all the network's variables, with −1 for a gap, and weights that are 1 by default."""
    kind = next(each for each in (Listed, Chain, Mixture, Pass) if each.suits(network, codes))
    return kind(network, codes, weights)
