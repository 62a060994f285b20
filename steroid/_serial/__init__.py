"""The solvers that take one tensor at a time, until their callers have moved."""
