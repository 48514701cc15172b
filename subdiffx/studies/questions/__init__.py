"""What if: one model solved for many sets of values."""
