"""`low_rank`. Read `api.py`, then `pipeline.py`, then `refine.py`, which calls the optimiser."""
