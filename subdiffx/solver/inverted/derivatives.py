"""Growing a basis until it holds the derivatives of the solution too.

A basis that was built for a solution does not hold its derivative by, say, a velocity, which has another
Krylov space. Most of that comes from differentiating Krylov's sequence, which gains a digit in a few solves.
With several kernels that sequence is not all. So, as for the solution, the error is estimated by the change
that vectors from the residuals make.
"""

from dataclasses import replace
from itertools import islice

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.inverted.accuracy import TAIL, Allowance, Looks
from subdiffx.solver.inverted.responses import Inverse, TermResponses
from subdiffx.solver.inverted.search import MOST_VECTORS, combinations
from subdiffx.solver.linearised import STEP
from subdiffx.solver.transfer.function import PointResponses
from subdiffx.solver.transfer.tangent import Tangents

_FIRST_SHARE, _STEPS = (
    0.5,
    3,
)  # half the digits take half the steps. A round that fails is followed by so many
_GROUPS = 2  # of consecutive looks, each of which gives one residual for each value
_ROUNDING = 1e-3  # of a quantity's floor: what rounding leaves in the difference between two models


def nearby_responses(
    tangents: Tangents, terms: TermResponses, looks: Looks, allowed: Allowance, tolerance: float
) -> list[PointResponses] | None:
    """Those of the nearby models, or None if no basis holds them. `allowed` is for the solution. Collective.

    A relative error ε in a fit's derivatives moves its minimum by about ε standard errors, and changes those
    by as much. So they are held to the square root of the `tolerance`.
    """
    transfer = tangents.transfer
    basis, channels = transfer.basis, transfer.channels
    if basis is None:
        return tangents.solve()
    random = np.random.default_rng(0)
    solution = Inverse(terms, tangents.sampled, channels)

    def changes(responses: list[PointResponses]) -> Array:
        """What each value's step does to the channels, as (values, looks, channels)."""
        each = (replace(one, values=one.values - tangents.sampled.values) for one in responses)
        return np.array([Inverse(terms, one, channels).at(looks.times) for one in each])

    def permitted(change: Array) -> Array:
        """As (looks, quantities). A series that a value hardly moves is held to how much the field moves."""
        sizes = channels.quantities(change)
        largest = sizes[looks.typical].max(axis=0)
        natural = channels.natural_sizes(largest[None, channels.fields], terms.line.points[:1])[0]
        overall = np.sqrt(tolerance) * np.maximum(largest, sizes)
        in_tails = np.maximum(TAIL * sizes, STEP * allowed.in_tails)
        return np.maximum(
            np.minimum(np.maximum(overall, tolerance * natural), in_tails), _ROUNDING * allowed.floors
        )

    inherited = basis.size if basis.has_derivatives else None
    depth = 0 if inherited else basis.size // len(terms.courses)  # about that of the solution's sequence
    sequence = islice(tangents.sequence(), depth)
    steps, found = int(_FIRST_SHARE * depth), None
    excess = np.full((tangents.count, looks.times.size), 1 / np.sqrt(tolerance))
    while basis.size <= MOST_VECTORS:
        if more := list(islice(sequence, steps)):
            tangents.extend(more)
        size, steps = basis.size, _STEPS
        earlier = tangents.solve() if more or found is None else found
        wrong = np.flatnonzero(excess.max(axis=1) > 1).tolist()
        weights = (combinations(solution, looks.times, excess[i], _GROUPS, random) for i in wrong)
        residuals = np.vstack([tangents.residuals(*pair) for pair in zip(wrong, weights, strict=True)])
        transfer.enrich(residuals, float(excess.max()), results=(len(wrong) + 1) // 2)
        found = tangents.solve()
        if not all(np.isfinite(one.values).all() for one in (*earlier, *found)):
            return None
        now = changes(found)
        errors = channels.quantities(now - changes(earlier)) / [permitted(change) for change in now]
        excess = errors.max(axis=2) * looks.judged
        if excess.max() <= 1:
            basis.has_derivatives = True
            if size != inherited:
                return found
            basis.truncate(size)  # the rest only confirmed it
            return earlier
    return None
