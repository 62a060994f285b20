"""`decompose`, and the paper's steps as public functions. Their methods are in `_exact`."""
