"""Order-restricted models: inequalities on a marginal measure, and chi-bar-square tests."""
