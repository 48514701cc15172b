"""The problem, its expressions, and their weak forms: matrices, loads and functionals."""
