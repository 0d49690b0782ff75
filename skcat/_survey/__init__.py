"""Complex surveys: their designs, and design-based variances, tests and resampling.

The core reaches this package only through the `SamplingDesign` that a table carries. `design.py`
has the survey's, and is the place to start.
"""
