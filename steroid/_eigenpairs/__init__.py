"""`z_eigenpairs`."""
