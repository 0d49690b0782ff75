"""What both methods share: the answers, the linear predictor and the sandwich. No labels."""
