"""The E-step: the likelihood of rows under a network, by the quickest algorithm that suits it."""

from skcat._latent.e_steps.chain import ChainEStep
from skcat._latent.e_steps.general import EStep, ListedEStep
from skcat._latent.e_steps.mixture import MixtureEStep
from skcat._latent.network import Network
from skcat._typing import Array

__all__ = ["EStep", "e_step_for"]


def e_step_for(network: Network, codes: Array, weights: Array | None = None) -> EStep:
    """For rows of all the network's variables, with −1 for a gap. Weights are 1 by default."""
    kinds = ListedEStep, ChainEStep, MixtureEStep, EStep
    kind = next(kind for kind in kinds if kind.suits(network, codes))
    return kind(network, codes, weights)
