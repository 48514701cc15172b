"""The results folder: fields, series and checkpoints."""
