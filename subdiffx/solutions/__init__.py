"""Solving from Python, and what comes back: solutions to evaluate, plot, save and open again."""
