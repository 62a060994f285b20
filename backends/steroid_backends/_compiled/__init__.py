"""Numba kernels for long batches of tiny problems. Each works on sixteen problems abreast, in float64."""
