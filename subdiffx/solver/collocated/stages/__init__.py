"""Solving the linear system that couples all stages of a step and all species."""
