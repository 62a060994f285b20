"""Reading tensors, polynomials and results from files, and writing results."""
