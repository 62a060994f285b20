"""Native kernels for steroid. Each module is found through an entry point and loaded when chosen."""
