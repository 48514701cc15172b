"""The error in space: nodes at jumps, the check of every run, and the search for a mesh."""
