"""Packed symmetric tensors: index tables, the algebra on them, and the public class."""
