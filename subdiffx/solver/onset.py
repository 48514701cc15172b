"""The fluxes that start from infinity.

Where a boundary value differs from the initial data beside it by a step Δ, the flux begins as
Δ √D t^(−α/2)/Γ(1 − α/2), as into a half-space. On a mesh it begins at about Δ D/h instead, and nothing in
the solution shows that this is too low. So an event such as "flux < 1000" would seem to hold from the start.
"""

from dataclasses import replace

import numpy as np

from subdiffx.expressions.tree import evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.space import Space
from subdiffx.problem.equation import Equation, key_of
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import agreed, greatest
from subdiffx.solver.seam import Batch, Readings

# Of the end. A step is the same at both times. A value that rises from the initial data, as √t does, is not.
_AT_ONCE, _SOON = 1e-100, 1e-12
# A step counts above these shares: of the largest step and the initial field's range, and of its size.
_OF_RANGE = 1e-3  # a smaller one comes from data that were meant to agree, as sin(3.1416 x) with 0 at x = 1
_OF_SIZE = 1e-12  # a smaller one is rounding


def with_infinite_fluxes(discrete: Discrete, start: Batch, end: float) -> list[Readings]:
    """The readings of the batch of t = 0, with ±∞ for each flux through a step of one sign. Collective."""
    readings = []
    for species, field in enumerate(start.fields(0.0)):
        space, equation = discrete.spaces[species], discrete.equations[species]
        above, below = greatest(discrete.comm, np.array([field, -field]).max(axis=1, initial=-np.inf))
        largest = _largest_steps(space, equation, space.fixed_facets, end).max()
        least = max(_OF_RANGE * max(above + below, largest), _OF_SIZE * max(above, below))
        fluxes = start.readings[species].fluxes.copy()
        for place, facets in enumerate(discrete.functionals[species].flux_facets):
            rises, falls = _largest_steps(space, equation, facets, end) > least
            if rises != falls:
                fluxes[:, place] = np.inf if rises else -np.inf
        readings.append(replace(start.readings[species], fluxes=fluxes))
    return readings


def _largest_steps(space: Space, equation: Equation, facets: Indices, end: float) -> Array:
    """How far the boundary values at the facets' nodes lie above the initial data, and how far below."""
    regions = list(space.regions(key_of(equation.initial), equation.initial))
    largest, levels = np.zeros(2), {reservoir.name: reservoir.initial for reservoir in equation.reservoirs}
    with agreed(space.comm):
        for part in (part for part in equation.boundary if part.fixed):
            value = (levels[part.reservoir] if part.reservoir else part.data).node
            for patch in space.on_nodes(np.intersect1d(facets, space.facets[part.name])).patches():
                before = np.zeros(patch.weights.shape)
                for initial, cells in regions:
                    if (inside := np.isin(patch.cells, cells)).any():
                        before[inside] = evaluate(initial.node, patch.rows(inside).variables(t=0.0))
                with np.errstate(invalid="ignore"):  # the data may be undefined on the boundary itself
                    steps, soon = (
                        evaluate(value, patch.variables(t=share * end)) - before
                        for share in (_AT_ONCE, _SOON)
                    )
                    steps = np.where(abs(steps - soon) < abs(soon) / 2, steps, 0)
                largest = np.maximum(largest, [steps.max(initial=0), -steps.min(initial=0)])
    return greatest(space.comm, largest)
