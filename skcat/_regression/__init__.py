"""Regression for repeated categorical responses: from rows of answers to labelled results."""
