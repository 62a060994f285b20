"""The algebra of symmetric tensors, and the ways of storing them."""
