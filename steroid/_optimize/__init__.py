"""Optimisers for batches of independent problems. They know nothing of tensors."""
