"""`low_rank`."""
