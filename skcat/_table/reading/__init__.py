"""Each form in which data come in. `intake` chooses among them."""
