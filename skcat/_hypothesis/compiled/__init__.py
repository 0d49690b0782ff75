"""A hypothesis as equations with derivatives, in the forms that the fitters take."""
