"""The kernel protocol, its portable implementation, and the choice of a backend."""
