"""The report of a fit. Importing this package imports statsmodels."""

from skcat._results.summary.report import summarise

__all__ = ["summarise"]
