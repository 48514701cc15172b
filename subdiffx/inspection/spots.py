"""Places at which an expression does something that the points being watched never see.

Such is a small spot that flashes up, or that moves between those points. Boxes of space and time are
halved while their bounds allow far more than the nearest point has seen.
"""

from collections.abc import Callable, Mapping

import numpy as np

from subdiffx.expressions.bounds import Box, Interval, enclose, magnitude
from subdiffx.expressions.tree import CONDITIONS, Node
from subdiffx.runtime.arrays import Array, Indices

# A part is unseen if it may be this many times what the nearest point saw of it, and this share of its
# largest size. Empirical: tests/inspection/test_survey.py has flashes to find, and broad spots to pass.
_UNSEEN, _NOTABLE = 30.0, 0.3
_MOST_BOXES = 1000  # at a time. The most promising are kept, which bounds the cost
_MOST_LEVELS = 120  # it takes 100 halvings to bring all four sides down to `_SMALLEST`
_FIRST_LEVELS = 6  # of halving in space, so that the boxes have different nearest points
_SMALLEST = np.array([1e-6, 1e-6, 1e-6, 1e-12])  # of a box's sides, relative to the whole


def unseen_spots(node: Node, points: Array, ranges: Mapping[int, Array], least: Array, most: Array) -> Array:
    """Such places, as (places, 3). `ranges` are those of a `Scan` at the `points` (n, 3).

    `least` and `most` hold the corners of the search in x, y, z and t.
    """
    mixed = {id(part): part for part in node.walk() if id(part) in ranges}.values()
    parts = [part for part in mixed if not any(leaf.op == "python" for leaf in part.walk())]
    if not parts:
        return np.zeros((0, 3))

    def sizes(of: Callable[[Node], Interval]) -> Array:
        """A row for each part, and one more for the opposite of each condition."""
        rows = [magnitude(of(part)) for part in parts]
        return np.array(rows + [1 - of(part)[0] for part in parts if part.op in CONDITIONS])

    def within(lows: Array, highs: Array) -> Array:
        """Bounds on those sizes as (rows, boxes), in boxes with these corners (boxes, 4)."""
        with np.errstate(all="ignore"):
            return sizes(_bounds_of_parts(dict(zip("xyzt", zip(lows.T, highs.T, strict=True), strict=True))))

    seen = np.nan_to_num(sizes(lambda part: tuple(ranges[id(part)])), neginf=0)
    scales, extent = seen.max(axis=1, keepdims=True), np.where(most > least, most - least, np.inf)
    lows, highs, found = least[None], most[None], [np.zeros((0, 3))]
    for _ in range(_FIRST_LEVELS if np.isfinite(extent[:3]).any() else 0):
        lows, highs = _halved(lows, highs, ((highs - lows) / extent)[:, :3].argmax(axis=1))
    for _ in range(_MOST_LEVELS):
        centres = (lows + highs) / 2
        # The squares of the distances to the points, less a term that is the same for all of them.
        distances = (points**2).sum(axis=1) - 2 * centres[:, :3] @ points.T
        limits, known = within(lows, highs), seen[:, distances.argmin(axis=1)]
        may_hide = (limits / _UNSEEN > known) & (limits > _NOTABLE * scales)
        if not may_hide.any():
            break
        values = within(centres, centres)
        values[np.isinf(values)] = 0
        scales = np.maximum(scales, values.max(axis=1, keepdims=True))
        # A place is found once a box's centre has half of what its bounds allow.
        reached = (may_hide & (values >= limits / 2)).any(axis=0)
        found.append(centres[reached, :3])
        # Time is halved where the centre's place may already reach what the whole box may.
        in_time = within(*(np.column_stack([centres[:, :3], ends[:, 3]]) for ends in (lows, highs)))
        shares = (highs - lows) / extent
        axes = np.where((may_hide & (in_time >= limits / 2)).any(axis=0), 3, shares[:, :3].argmax(axis=1))
        alive = may_hide.any(axis=0) & ~reached & (shares[np.arange(axes.size), axes] > _SMALLEST[axes])
        limits = np.where(may_hide, np.minimum(limits, 1e300), 0)
        promise = (limits / np.maximum(limits.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
        kept = np.flatnonzero(alive)[np.argsort(-promise[alive], kind="stable")[: _MOST_BOXES // 2]]
        if not kept.size:
            break
        lows, highs = _halved(lows[kept], highs[kept], axes[kept])
    return np.unique(np.vstack(found), axis=0)


def _halved(lows: Array, highs: Array, axes: Indices) -> tuple[Array, Array]:
    cut, middles = np.arange(4) == axes[:, None], (lows + highs) / 2
    return np.vstack([lows, np.where(cut, middles, lows)]), np.vstack([np.where(cut, middles, highs), highs])


def _bounds_of_parts(box: Box) -> Callable[[Node], Interval]:
    known: dict[int, Interval] = {}

    def of(node: Node) -> Interval:
        if id(node) not in known:
            known[id(node)] = enclose(node, box, of)
        return known[id(node)]

    return of
