"""The side of the data: measurements matched to what a run computes."""
