"""`ConstraintFitter` and what all estimators share: options, prediction and imputation."""
