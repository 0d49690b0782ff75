"""How a column is read and checked, with a file for each role that it can have.

Every estimator reads its columns through these, whatever form its data come in.
"""
