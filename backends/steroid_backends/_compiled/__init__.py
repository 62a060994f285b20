"""Numba kernels for long batches of tiny problems. Each works on eight problems abreast, in float64."""
