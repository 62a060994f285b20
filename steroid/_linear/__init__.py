"""Linear fits: weights for given vectors."""
