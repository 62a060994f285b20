"""`fit_narx`, its model, and its method."""
