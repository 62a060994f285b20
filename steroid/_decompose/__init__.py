"""`decompose` and its relatives: input, plan, passes and result."""
