"""What if, and how sure: one model solved for many sets of values."""
