"""A fit's parameters and their covariance, with a file for each way of finding them."""
