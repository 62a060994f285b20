"""The tensors and results that users hold."""
