"""Linear fits: the weights for given vectors."""
