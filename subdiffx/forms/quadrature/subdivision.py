"""Cutting cells into pieces until a Gauss rule on each can follow an expression.

This is adaptive cubature, with bounds from `enclosure` in place of the usual difference of two rules,
which can both miss a narrow feature. At each level:

1. Each piece gets a bound on the error of its integral, and the part of the expression that causes it.
2. That part says how to cut. A plane jump or kink is cut exactly, once the piece is aligned with it.
   Anything else is halved along the axes on which it is steepest.
3. Pieces are cut if their bound matters beside the whole integral, the largest first while a budget lasts.

Several times may be served at once. Each is a *moment*, with its own pieces, integral and budget.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subdiffx.expressions.bounds import magnitude
from subdiffx.expressions.tree import SWITCHES, Node, Variables, branch, evaluate
from subdiffx.forms.geometry import CellMap
from subdiffx.forms.quadrature.enclosure import HUGE, Enclosure
from subdiffx.forms.quadrature.parts import is_affine, ridge
from subdiffx.forms.quadrature.pieces import Pieces
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import agreed, summed, worst

# Unless a reason is given, these numbers are empirical. test_totals.py holds them to exact integrals.
# Shares of ∫|f| over all pieces:
_TOLERANCE = 1e-7  # the error that one piece may have
_NEGLIGIBLE = 1e-12  # a piece on which f varies by less needs no more points than a constant
_HEAVY = 1e-3  # a piece that may miss this much is cut beyond the budget, if it is one of `_FEW`
_FAINT_MOMENT = 1e-3  # of the largest moment: a smaller integral has its error measured against that much

_FEW = 32  # halvings along every axis, at one level
_FOR_PLANES = 12  # times the budget, for exact cuts: they end of themselves
_SPENT_AT_ONCE = 0.7  # of the budget that is left, when not all can be cut, so that later levels get some
_CLASSES = 256  # of pieces by their bounds, in powers of 2. Ranks add up counts, and so need no sort
_MOST_LEVELS = 70  # of halving, which is past the 53 bits of a coordinate
_MOST_ALIGNMENTS = 5  # of one piece, each with another plane
_CHUNK = 10_000  # pieces that are bounded at once, to limit the memory

_SHARP = 12.0  # the steepness from which it pays to align a piece with a smooth layer
_TRUSTED = 0.1  # of a piece's range: with a smaller error, its samples show its size
_SCATTER = 0.03  # what a Gauss rule misses of a jump at a random place, relative to its bound
_ROOT_PARTS, _ROOT_ROUNDS = 32, 9  # of the search for a switch, which finds it to 32⁻⁹ = 3e-14 of a piece
_INSET = 1e-9  # of a piece: a switch on its face is not within it


@dataclass(frozen=True)
class Subdivision:
    """Pieces that tile some cells, and how well Gauss rules on them do.

    Attributes:
        plain: The pieces on which the expression is constant, or negligible.
        rough: Those that still hold a jump, so that a high order would not help.
        error: The estimate for the integral, relative to ∫|f|, at the worst moment.
        place: The centre of the piece with the largest error.
    """

    pieces: Pieces
    plain: Mask
    rough: Mask
    error: float
    place: Array


@dataclass(frozen=True)
class _Assessment:
    """What is known about the integral over each piece, and how to cut it. The pieces are the last axis.

    Attributes:
        least_size: A cautious figure for ∫|f|, so that one stray sample cannot loosen the tolerance.
        sampled_size: ∫|f| by the samples.
        error_bound: By how much a Gauss rule may miss ∫f. `HUGE` beside a pole.
        variation: The width of f's range, times the volume.
        shares: Where to cut each axis, as (axes, pieces). NaN for no cut.
        levels: An affine function to align the piece with instead, as (corners, pieces). Else NaN.
        exact: Whether the cut follows a plane.
        centres: As (3, pieces).
    """

    least_size: Array
    sampled_size: Array
    error_bound: Array
    variation: Array
    shares: Array
    levels: Array
    exact: Mask
    centres: Array

    def __getitem__(self, chosen: Mask) -> "_Assessment":
        return _Assessment(*(array[..., chosen] for array in vars(self).values()))

    @classmethod
    def joined(cls, some: list["_Assessment"]) -> "_Assessment":
        by_field = zip(*(vars(each).values() for each in some), strict=True)
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in by_field))

    @property
    def aligns(self) -> Mask:
        return np.asarray(~np.isnan(self.levels[0]))


class Subdivider:
    """Subdivides for one expression.

    Args:
        radial: The power of the radius in the measure.
        formula: What can be bounded of the expression.
        sampled: The whole expression, if it holds a callable. That is watched at points.
        times: That of each moment.
    """

    def __init__(
        self, mesh: Any, radial: int, formula: Node, sampled: Node | None = None, times: Array | None = None
    ) -> None:
        self._map, self._comm, self._radial = CellMap(mesh), mesh.comm, radial
        self._formula, self._sampled = formula, sampled
        self._times = np.zeros(1) if times is None else times

    def __call__(self, pieces: Pieces, budget: int) -> Subdivision:
        """`budget` is the number of pieces that may be added for each moment. Collective."""
        comm = self._comm
        final_pieces, final_assessments = [], []
        final_size, spent = np.zeros((2, self._times.size))  # by moment
        for level in range(_MOST_LEVELS + 1):
            with agreed(comm), np.errstate(all="ignore"):
                found = self._assessed(pieces)
            size = summed(comm, final_size + self._totals(pieces, found.least_size))
            cuts = (~np.isnan(found.shares)).sum(axis=0)
            # The pieces that a cut adds. For an alignment that is a typical number.
            added = np.where(found.aligns, 3**pieces.dimension // 2, 2**cuts - 1)
            wanted = (found.error_bound > _TOLERANCE * size[pieces.moments]) & (level < _MOST_LEVELS)
            chosen = self._afforded(pieces, found, wanted * added, size, budget - spent, budget)

            final_pieces.append(pieces[~chosen])
            final_assessments.append(found[~chosen])
            final_size += self._totals(pieces, found.least_size * ~chosen)
            cost = summed(comm, self._totals(pieces, chosen * added))
            spent += cost
            if not cost.any():
                break

            to_align, to_split = chosen & found.aligns, chosen & ~found.aligns
            parts = [pieces[to_split].split(found.shares[:, to_split])]
            if to_align.any():
                parts.append(pieces[to_align].aligned(found.levels[:, to_align]))
            pieces = Pieces.joined(parts)
        return self._result(Pieces.joined(final_pieces), _Assessment.joined(final_assessments))

    def _totals(self, pieces: Pieces, values: Array) -> Array:
        """The sum over this rank's pieces, for each moment."""
        return np.bincount(pieces.moments, values, self._times.size).astype(float)

    def _afforded(
        self, pieces: Pieces, found: _Assessment, added: Array, size: Array, left: Array, budget: int
    ) -> Mask:
        """The pieces to cut: all that want it, or else those with the largest bounds. The same on any ranks.

        `added` is what each piece's cut would add, or 0 if it wants none. `size` and `left` are by moment.
        """
        moments, count = pieces.moments, self._times.size
        for_planes = summed(self._comm, self._totals(pieces, added * found.exact))
        free = found.exact & (for_planes <= left + _FOR_PLANES * budget)[moments]

        with np.errstate(all="ignore"):
            smallness = np.log2(np.where(size > 0, size, 1)[moments] / (found.error_bound + 1e-300))
        classes = np.clip(smallness + _CLASSES / 2, 0, _CLASSES - 1).astype(int)
        by_class = np.bincount(moments * _CLASSES + classes, added * ~free, count * _CLASSES)
        # What it takes to cut a class and all with larger bounds, as (moments, classes).
        costs = summed(self._comm, by_class.reshape(count, _CLASSES).astype(float)).cumsum(axis=1)
        cost = costs[moments, classes]

        room = np.where(costs[:, -1] <= left, left, _SPENT_AT_ONCE * left)[moments]
        heavy = (found.error_bound > _HEAVY * size[moments]) & (cost <= _FEW * 2**pieces.dimension)
        return np.asarray((added > 0) & (free | heavy | (cost <= room)))

    def _result(self, pieces: Pieces, found: _Assessment) -> Subdivision:
        """The pieces' errors have random signs, so they add up as a root of squares."""
        comm = self._comm
        size = summed(comm, self._totals(pieces, found.sampled_size))
        is_pole = found.error_bound >= np.sqrt(HUGE)
        bounds = np.where(is_pole, found.sampled_size, found.error_bound)
        errors = _SCATTER * np.sqrt(summed(comm, self._totals(pieces, bounds**2)))
        errors /= np.maximum(size, np.maximum(_FAINT_MOMENT * size.max(), 1e-300))
        at = worst(comm, [(bounds.max(), *found.centres[:, bounds.argmax()])] if bounds.size else [])
        return Subdivision(
            pieces,
            plain=found.variation <= _NEGLIGIBLE * size[pieces.moments],
            rough=(found.error_bound > found.variation / 2) & (found.error_bound > 0),
            error=float(errors.max()),
            place=np.zeros(3) if at is None else at[1:],
        )

    def _assessed(self, pieces: Pieces) -> _Assessment:
        d = pieces.dimension
        if not len(pieces):
            none, shares, levels, centres = (np.zeros((*rows, 0)) for rows in ((), (d,), (2**d,), (3,)))
            return _Assessment(none, none, none, none, shares, levels, none > 0, centres)
        chunks = (pieces[k : k + _CHUNK] for k in range(0, len(pieces), _CHUNK))
        return _Assessment.joined([self._assessed_chunk(chunk) for chunk in chunks])

    def _assessed_chunk(self, pieces: Pieces) -> _Assessment:
        """Until the last statement, sizes and errors are means over a piece, and not yet integrals."""
        corners, grid, too_short = pieces.grid(self._map)
        enclosure = Enclosure(self._variables(pieces, grid))
        whole = enclosure.of(self._formula)
        bound, blame = enclosure.error_bound(self._formula)
        sampled_size = _typical_size(whole.samples + 0 * grid[0])
        nearest_to_zero = np.maximum(np.maximum(whole.value[0], -whole.value[1]), 0)
        least_size = np.where(bound <= _TRUSTED * whole.width, sampled_size, nearest_to_zero)
        variation = whole.width + np.zeros(len(pieces))
        shares, levels, exact = self._cuts(
            pieces, enclosure, np.where(bound > 0, blame, -1), corners, too_short
        )

        if self._sampled is not None:
            values, missed = samples(self._sampled, pieces, self._map)
            least_size = sampled_size = _typical_size(values)
            variation = variation + np.ptp(values.reshape(-1, len(pieces)), axis=0)
            worse = missed.max(axis=0) > 10 * bound  # then the callable is to blame, and no plane
            shares[:, worse], levels[:, worse] = _halves(missed * ~too_short)[:, worse], np.nan
            bound, exact = np.where(worse, missed.max(axis=0), bound), exact & ~worse

        volumes = pieces.volumes(self._map, self._radial)
        return _Assessment(
            least_size=least_size * volumes,
            sampled_size=sampled_size * volumes,
            error_bound=np.where(bound < HUGE / 10, bound * volumes, HUGE),
            variation=variation * volumes,
            shares=shares,
            levels=levels,
            exact=exact,
            centres=corners.reshape(3, 2**pieces.dimension, -1).mean(axis=1),
        )

    def _cuts(
        self, pieces: Pieces, enclosure: Enclosure, blame: Indices, corners: Array, too_short: Mask
    ) -> tuple[Array, Array, Mask]:
        """The `shares`, `levels` and `exact` of an assessment.

        `blame` is each piece's index among the enclosure's culprits, or −1 if it has no error.
        """
        d, count = pieces.dimension, len(pieces)
        shares, levels = np.full((d, count), np.nan), np.full((2**d, count), np.nan)
        exact, at_corners = np.zeros(count, dtype=bool), self._variables(pieces, corners)
        for index in np.unique(blame[blame >= 0]).tolist():
            culprit, blamed = enclosure.culprits[index], np.flatnonzero(blame == index)
            steepness = enclosure.of(culprit).steepness[:, blamed] * ~too_short[:, blamed]
            shares[:, blamed] = _halves(steepness)

            # `heights` are the corners' values of a function whose level sets the culprit follows.
            if culprit.op in SWITCHES:
                plane, to_align = ridge(culprit), blamed[pieces.turns[blamed] < _MOST_ALIGNMENTS]
                heights = None if plane is None else evaluate(plane, at_corners) + 0 * corners[0]
            else:
                to_align = blamed[(steepness.max(axis=0) > _SHARP) & (pieces.turns[blamed] == 0)]
                heights = _steepest(enclosure, culprit, at_corners) if to_align.size and d > 1 else None
            if heights is None:
                continue
            rises = np.array([abs(np.diff(heights, axis=k)).reshape(-1, count).max(axis=0) for k in range(d)])
            aligned = rises.sum(axis=0) <= (1 + 1e-6) * rises.max(axis=0)  # they rise along one axis alone
            to_align = to_align[~aligned[to_align] & self._map.undistorted(pieces.cells[to_align])]
            levels[:, to_align] = heights.reshape(2**d, -1)[:, to_align]

            if culprit.op in SWITCHES:
                axes = rises.argmax(axis=0)
                cut = blamed[aligned[blamed] & ~too_short[axes[blamed], blamed]]
                exact[cut] = exact[to_align] = True
                shares[:, cut] = np.nan
                shares[axes[cut], cut] = self._root(culprit, pieces[cut], axes[cut]) if cut.size else 0
        return shares, levels, exact

    def _root(self, switch: Node, pieces: Pieces, axes: Indices) -> Array:
        """Where along its axis each piece switches, near the middle if it does so often. Else the middle."""
        every, steps = np.arange(len(pieces)), np.linspace(0, 1, _ROOT_PARTS + 1)[:, None]
        low, high = np.full(len(pieces), _INSET), np.full(len(pieces), 1 - _INSET)
        found = np.ones(len(pieces), dtype=bool)
        for _ in range(_ROOT_ROUNDS):
            shares = low + steps * (high - low)
            sides = branch(switch, self._variables(pieces, pieces.along(self._map, axes, shares)))
            changes = (np.diff(sides, axis=0) != 0) * (1 - abs(steps[1:] - 0.5))
            first, found = changes.argmax(axis=0), found & changes.any(axis=0)
            low, high = shares[first, every], shares[first + 1, every]
        return np.where(found, (low + high) / 2, 0.5)

    def _variables(self, pieces: Pieces, x: Array) -> Variables:
        return {"x": x[0], "y": x[1], "z": x[2], "t": self._times[pieces.moments]}


def samples(node: Node, pieces: Pieces, cell_map: CellMap, t: float = 0.0) -> tuple[Array, Array]:
    """Its values on a grid of 5 points an axis, and what a Gauss rule may miss, as (axes, pieces).

    That is the fourth difference Δ at a jump. Where Δ is small beside the range r, the function is smooth,
    and the rule's error is of higher order: Δ · (Δ/r)².
    """
    x = pieces.grid(cell_map, 5)[1]
    values = evaluate(node, {"x": x[0], "y": x[1], "z": x[2], "t": t}) + 0 * x[0]
    values = np.nan_to_num(values, posinf=0, neginf=0).clip(-HUGE, HUGE)
    flat, axes = (-1, len(pieces)), range(pieces.dimension)
    fourth = np.array([abs(np.diff(values, 4, axis=k)).reshape(flat).max(axis=0) for k in axes])
    return values, fourth * np.minimum(fourth / (np.ptp(values.reshape(flat), axis=0) + 1e-300), 1) ** 2


def _typical_size(values: Array) -> Array:
    """The median of |f| on each piece, which a sample beside a pole does not move."""
    sizes = np.nan_to_num(abs(values), posinf=0).reshape(-1, values.shape[-1])
    return np.asarray(np.minimum(np.median(sizes, axis=0), HUGE))


def _halves(steepness: Array) -> Array:
    """Shares that halve the steepest axis, and any that is over half as steep. Both are (axes, pieces)."""
    return np.where((steepness > 0.5 * steepness.max(axis=0)) & (steepness > 0), 0.5, np.nan)


def _steepest(enclosure: Enclosure, node: Node, corners: Variables) -> Array:
    """At the corners of each piece, the values of the affine part that changes the node most there."""
    if is_affine(node):
        return np.asarray(evaluate(node, corners) + 0 * corners["x"])
    args = [arg for arg in node.args if arg.in_space]
    changes = [magnitude(enclosure.of(arg).slopes).max(axis=0) for arg in args]
    if node.op == "mul":  # factors count by their relative change
        changes = [
            c / (magnitude(enclosure.of(arg).value) + 1e-300) for c, arg in zip(changes, args, strict=True)
        ]
    heights = np.array([_steepest(enclosure, arg, corners) for arg in args])
    return np.take_along_axis(heights, np.broadcast_to(np.argmax(changes, axis=0), heights[:1].shape), 0)[0]
