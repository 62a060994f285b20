"""Polynomial maps as a few univariate branches."""
