"""Wald and z tests of linear hypotheses about the parameters."""

from skcat._results.wald.methods import WaldTests

__all__ = ["WaldTests"]
