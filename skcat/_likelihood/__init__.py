"""What the counts say under any model: the likelihood, the gaps and the saturated fit."""
