"""The search for the values with the least sum of squares."""
