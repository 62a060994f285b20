"""`CumulantICA` and its method."""
