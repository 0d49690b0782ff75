"""The old name, until the latent package has moved to the new one."""

from skcat._inference.sandwich import Sandwich

__all__ = ["Sandwich"]
