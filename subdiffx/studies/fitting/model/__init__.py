"""The side of the model: the numbers that may vary, and the runs at trial values."""
