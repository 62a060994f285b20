"""Short decompositions and Z-eigenpairs, both started from the eigen tree."""
