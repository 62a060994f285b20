"""The numerical steps: the eigen tree, the candidate pool and the fits."""
