"""Nonlinear fits, which move the vectors too, and the searches built on them."""
