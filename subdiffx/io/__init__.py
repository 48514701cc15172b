"""Files: cases, measurements, results, checkpoints and plots."""
