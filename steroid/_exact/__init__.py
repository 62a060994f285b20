"""Exact sums by linear algebra: STEROID, and the methods that take over for large or sparse tensors."""
