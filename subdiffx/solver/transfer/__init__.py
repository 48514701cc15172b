"""The transfer function of a linear model: its response to each input, at complex points z.

    inputs     the profiles of the data, as right-hand sides
    channels   the series, and a sketch of the field, as functions of z
    direct     a banded solve at each point, for intervals and other small meshes
    reduced    a projection on a real rational Krylov basis, for all others
    tangent    the sensitivity equations, for the derivatives by a model's numbers
    growth     how far to the right it may have poles
    rounding   what the rounding of the matrices does to each channel

The engine `inverted` samples it on a vertical line, and a frequency response on the imaginary axis.
"""
