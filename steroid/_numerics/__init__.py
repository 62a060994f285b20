"""General numerics on batches, which know nothing of tensors."""
