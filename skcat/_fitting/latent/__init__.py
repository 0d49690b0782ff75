"""Maximum likelihood with latent variables, or with gaps that are not at random."""

from skcat._fitting.latent.fit import fit_latent

__all__ = ["fit_latent"]
