"""Symmetric tensors: how they are stored, their algebra, and their compression to a subspace."""
