"""Tables that factor along a junction tree, and rows with gaps as evidence on it."""
