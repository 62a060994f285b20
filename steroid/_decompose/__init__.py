"""`decompose`, and the paper's steps as public functions."""
