"""The finite element model of a problem: spaces, quadrature, matrices, loads and functionals."""
