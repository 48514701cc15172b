"""Collocation at Radau points, the engine for the general model. docs/collocation.md derives it.

A step's equations are in `equations`, with the time derivatives of `derivatives`. `newton` solves them
with the linear algebra of `stages`, and `solution` goes from step to step.

The error control has three parts, which know nothing of each other:

    the estimate     `defect` and `features` for one step, `estimate` and `series_errors` for the run,
                     each against the `scales` of the solution, which a `pilot` helps to find
    the controller   `control`, with the limits of `growth` and `timeline`
    the diagnosis    `failure`

`pair` tries one step, and `march` joins them all for one pass from t = 0.
`engine` repeats passes until the rows may be reported.
"""
