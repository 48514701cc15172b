"""Time: grids, weights, history, steppers, bases, the decomposition and the linear solves."""
