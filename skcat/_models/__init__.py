"""Private paths that released manuals import. `tests/docs/released.md` runs those examples.

These must stay importable: `CellList` from `_models.matrices` and `_families.parts.user_matrices`,
`Labels` and `Statement` from `_inference.statement`, `Affine` from `measures._functions`, and
`Components` and `Measure` from `measures._measure`.
"""
