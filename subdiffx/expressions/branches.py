"""Locating the points, in time or along an axis, at which a piecewise formula takes a new branch."""

import numpy as np

from subdiffx.expressions.bounds import bounds
from subdiffx.expressions.tree import Node, branch, selector
from subdiffx.runtime.arrays import Array

# Times that differ by this share count as one. It allows for the rounding of some thousand operations.
SAME_TIME = 1e-12
# NumPy evaluates some hundred points for the price of one, so few brackets are cut into many parts.
_POINTS_PER_PASS, _MOST_PARTS = 512, 64


def branch_changes(
    switch: Node, name: str, samples: Array, most: int, *, bounded: bool = False, resolution: float = 0.0
) -> Array:
    """The first floats at which `switch` takes a new branch, as the variable `name` rises. By multisection.

    Each interval between neighbouring `samples` is a bracket. It is cut into parts, and those whose ends
    lie on different branches are the next brackets, until their ends are neighbouring floats or
    `resolution` apart. If the samples may hide a change and its return, ask for `bounded`: then brackets
    are also kept while interval arithmetic cannot rule that out.

    If there are more than `most` changes, the search stops early and returns more than `most` rough ones.
    """
    ends = np.array([samples[:-1], samples[1:]])  # (2, brackets)
    sides = branch(switch, {name: ends})
    while True:
        kept = changes = sides[0] != sides[1]
        if bounded:
            least, largest = bounds(selector(switch), {name: (ends[0], ends[1])})
            possible = changes | ((least != largest) & (ends[1] > ends[0]))
            if possible.sum() <= most:  # bounds never close where the formula is undefined
                kept = possible
        located = ends[1] - ends[0] <= np.maximum(np.spacing(abs(ends).min(axis=0)), resolution)
        if changes.sum() > most or located[kept].all():
            return np.sort(ends[1, changes])
        ends, sides = ends[:, kept], sides[:, kept]
        parts = _MOST_PARTS if bounded else int(np.clip(_POINTS_PER_PASS // kept.sum(), 2, _MOST_PARTS))
        shares = np.linspace(0, 1, parts + 1)[1:-1, None]
        cuts = (ends[0] + shares * (ends[1] - ends[0])).clip(*ends)
        ends, sides = _parts(ends, cuts), _parts(sides, branch(switch, {name: cuts}))


def _parts(at_ends: Array, at_cuts: Array) -> Array:
    """From (2, brackets) and (parts − 1, brackets) to the ends of all parts, (2, parts · brackets)."""
    rows = np.vstack([at_ends[:1], at_cuts, at_ends[1:]])
    return np.array([rows[:-1].ravel(), rows[1:].ravel()])
