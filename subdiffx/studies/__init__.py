"""Work that takes many solves: convergence, the published tables, and fitting."""
