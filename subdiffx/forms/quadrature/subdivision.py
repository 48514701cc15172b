"""Cutting cells into pieces until a Gauss rule on each can follow an expression.

A plane jump or kink is cut exactly. Around a curved one, pieces are halved as far as a budget allows.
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

_TOLERANCE = 1e-7  # of the integral of the size, for what one piece may miss
_HEAVY = 1e-3  # a few pieces that may miss this much are cut beyond the budget
_FEW, _PLANES = 32, 12  # how many of those; and the budget for exact cuts, in budgets
_MOST_LEVELS, _MOST_TURNS, _CHUNK = 70, 5, 10_000
_SHARP = 12.0  # the steepness from which it pays to align a piece with a smooth layer
_SCATTER = 0.03  # what a Gauss rule misses of a jump at a random place, relative to its bound
_RANKS = 256  # of a piece's doubt, in powers of 2


@dataclass(frozen=True)
class Subdivision:
    """The expression is constant or negligible on the pieces that are `plain`, and `rough` on some.

    The `error` of the integral is relative, and estimated for the worst moment and near `place`.
    """

    pieces: Pieces
    plain: Mask
    rough: Mask
    error: float
    place: Array


@dataclass(frozen=True)
class _Verdict:
    """For each piece: integrals of what is sure, seen and in doubt, and how to cut it."""

    sure: Array
    seen: Array
    doubt: Array
    varying: Array
    shares: Array  # (axes, pieces), NaN for no cut
    levels: Array  # at the corners, to align the piece with, or NaN
    exact: Mask  # whether the cut follows a plane
    centres: Array


class Subdivider:
    """`formula` is bounded, and `sampled` is watched at points. `times` are the pieces' moments."""

    def __init__(
        self, mesh: Any, radial: int, formula: Node, sampled: Node | None = None, times: Array | None = None
    ) -> None:
        self._map, self._comm, self._radial = CellMap(mesh), mesh.comm, radial
        self._formula, self._sampled = formula, sampled
        self._times = np.zeros(1) if times is None else times

    def __call__(self, pieces: Pieces, budget: int) -> Subdivision:
        """`budget` is the number of pieces that may be added for each moment. Collective."""
        comm, count = self._comm, self._times.size
        done: list[tuple[Pieces, _Verdict]] = []
        settled, spent = np.zeros(count), np.zeros(count)
        for level in range(_MOST_LEVELS + 1):
            with agreed(comm), np.errstate(all="ignore"):
                found = self._verdict(pieces)
            size = summed(comm, settled + self._totals(pieces, found.sure))
            cuts = (~np.isnan(found.shares)).sum(axis=0)
            added = np.where(np.isnan(found.levels[0]), 2**cuts - 1, 3**pieces.dimension // 2)
            wanted = (found.doubt > _TOLERANCE * size[pieces.moments]) & (added > 0) & (level < _MOST_LEVELS)
            chosen = self._afforded(pieces, found, wanted * added, size, budget - spent, budget)
            done.append((pieces[~chosen], _Verdict(*(a[..., ~chosen] for a in vars(found).values()))))
            settled += self._totals(pieces, found.sure * ~chosen)
            spent += (step := summed(comm, self._totals(pieces, chosen * added)))
            if not step.any():
                break
            turned = chosen & ~np.isnan(found.levels[0])
            parts = [pieces[chosen & ~turned].split(found.shares[:, chosen & ~turned])]
            parts += [pieces[turned].aligned(found.levels[:, turned])] if turned.any() else []
            pieces = Pieces.joined(parts)
        return self._result(Pieces.joined([some for some, _ in done]), _joined([v for _, v in done]))

    def _totals(self, pieces: Pieces, values: Array) -> Array:
        return np.bincount(pieces.moments, values, self._times.size).astype(float)

    def _afforded(
        self, pieces: Pieces, found: _Verdict, added: Array, size: Array, left: Array, budget: int
    ) -> Mask:
        """The pieces to cut: all that want it, or else those in most doubt. The same on any ranks."""
        moments, count = pieces.moments, self._times.size
        exact = summed(self._comm, self._totals(pieces, added * found.exact))
        free = found.exact & (exact <= left + _PLANES * budget)[moments]
        with np.errstate(all="ignore"):
            ranks = np.log2(np.where(size > 0, size, 1)[moments] / (found.doubt + 1e-300))
        ranks = np.clip(ranks + _RANKS / 2, 0, _RANKS - 1).astype(int)
        asked = np.bincount(moments * _RANKS + ranks, added * ~free, count * _RANKS).reshape(count, _RANKS)
        asked = summed(self._comm, asked.astype(float)).cumsum(axis=1)
        room = np.where(asked[:, -1] <= left, left, 0.7 * left)[moments]
        heavy = (found.doubt > _HEAVY * size[moments]) & (asked[moments, ranks] <= _FEW * 2**pieces.dimension)
        return np.asarray((added > 0) & (free | heavy | (asked[moments, ranks] <= room)))

    def _result(self, pieces: Pieces, found: _Verdict) -> Subdivision:
        comm = self._comm
        size = summed(comm, self._totals(pieces, found.seen))
        negligible = _TOLERANCE * 1e-5 * size[pieces.moments]
        doubt = np.where(found.doubt < 1e50, found.doubt, found.seen)  # a pole has no bound
        errors = _SCATTER * np.sqrt(summed(comm, self._totals(pieces, doubt**2)))
        errors /= np.maximum(size, np.maximum(1e-3 * size.max(), 1e-300))
        at = worst(comm, [(doubt.max(), *found.centres[:, doubt.argmax()])] if doubt.size else [])
        place = np.zeros(3) if at is None else at[1:]
        rough = (found.doubt > 0.5 * found.varying) & (found.doubt > 0)
        return Subdivision(pieces, found.varying <= negligible, rough, float(errors.max()), place)

    def _verdict(self, pieces: Pieces) -> _Verdict:
        d = pieces.dimension
        if not len(pieces):
            none, shares, levels, centres = (np.zeros((*rows, 0)) for rows in ((), (d,), (2**d,), (3,)))
            return _Verdict(none, none, none, none, shares, levels, none > 0, centres)
        return _joined([self._judged(pieces[k : k + _CHUNK]) for k in range(0, len(pieces), _CHUNK)])

    def _judged(self, pieces: Pieces) -> _Verdict:
        d, zeros = pieces.dimension, np.zeros(len(pieces))
        corners, grid, short = pieces.grid(self._map)
        enclosure = Enclosure(self._variables(pieces, grid))
        whole, (doubt, blame) = enclosure.of(self._formula), enclosure.doubt(self._formula)
        seen = _mean_size(whole.samples + 0 * grid[0])
        sure = np.where(
            doubt <= 0.1 * whole.width, seen, np.maximum(np.maximum(whole.value[0], -whole.value[1]), 0)
        )
        varying, shares = whole.width + zeros, np.full((d, len(pieces)), np.nan)
        levels, exact = np.full((2**d, len(pieces)), np.nan), zeros > 0
        for index in np.unique(blame[doubt > 0]).tolist():
            part, mine = enclosure.culprits[index], np.flatnonzero((blame == index) & (doubt > 0))
            steepness = enclosure.of(part).steepness[:, mine] * ~short[:, mine]
            shares[:, mine] = _halves(steepness)
            at = self._variables(pieces, corners)
            if part.op not in SWITCHES:
                turned = mine[(steepness.max(axis=0) > _SHARP) & (pieces.turns[mine] == 0)]
                heights = _steepest(enclosure, part, at) if turned.size and d > 1 else None
            else:
                plane, turned = ridge(part), mine[pieces.turns[mine] < _MOST_TURNS]
                heights = None if plane is None else evaluate(plane, at) + 0 * corners[0]
            if heights is None:
                continue
            changes = np.array(
                [abs(np.diff(heights, axis=k)).reshape(-1, len(pieces)).max(axis=0) for k in range(d)]
            )
            across = changes.sum(axis=0) <= (1 + 1e-6) * changes.max(axis=0)
            turned = turned[~across[turned] & self._map.undistorted(pieces.cells[turned])]
            levels[:, turned] = heights.reshape(2**d, -1)[:, turned]
            if part.op in SWITCHES:
                axes = changes.argmax(axis=0)
                cut = mine[across[mine] & ~short[axes[mine], mine]]
                exact[cut] = exact[turned] = True
                shares[:, cut] = np.nan
                shares[axes[cut], cut] = self._root(part, pieces[cut], axes[cut]) if cut.size else 0
        if self._sampled is not None:
            values, missed = samples(self._sampled, pieces, self._map)
            sure = seen = _mean_size(values)
            varying = varying + np.ptp(values.reshape(-1, len(pieces)), axis=0)
            worse = missed.max(axis=0) > 10 * doubt
            shares[:, worse], levels[:, worse] = _halves(missed * ~short)[:, worse], np.nan
            doubt, exact = np.where(worse, missed.max(axis=0), doubt), exact & ~worse
        volumes, centres = pieces.volumes(self._map, self._radial), corners.reshape(3, 2**d, -1).mean(axis=1)
        doubt = np.where(doubt < HUGE / 10, doubt * volumes, HUGE)
        return _Verdict(
            sure * volumes, seen * volumes, doubt, varying * volumes, shares, levels, exact, centres
        )

    def _root(self, switch: Node, pieces: Pieces, axes: Indices) -> Array:
        """Where along its axis each piece switches, near the middle if it does so often. Else the middle."""
        every, steps = np.arange(len(pieces)), np.linspace(0, 1, 33)[:, None]
        low, high = np.full(len(pieces), 1e-9), np.full(len(pieces), 1 - 1e-9)
        found = every >= 0
        for _ in range(9):
            shares = low + steps * (high - low)
            sides = branch(switch, self._variables(pieces, pieces.along(self._map, axes, shares)))
            changes = (np.diff(sides, axis=0) != 0) * (1 - abs(steps[1:] - 0.5))
            first, found = changes.argmax(axis=0), found & changes.any(axis=0)
            low, high = shares[first, every], shares[first + 1, every]
        return np.where(found, (low + high) / 2, 0.5)

    def _variables(self, pieces: Pieces, x: Array) -> Variables:
        return {"x": x[0], "y": x[1], "z": x[2], "t": self._times[pieces.moments]}


def samples(node: Node, pieces: Pieces, cell_map: CellMap, t: float = 0.0) -> tuple[Array, Array]:
    """Its values on a grid, and for each axis what they suggest that a Gauss rule misses."""
    x = pieces.grid(cell_map, 5)[1]
    values = np.nan_to_num(
        evaluate(node, {"x": x[0], "y": x[1], "z": x[2], "t": t}) + 0 * x[0], posinf=0, neginf=0
    )
    values = values.clip(-HUGE, HUGE)
    flat, axes = (-1, len(pieces)), range(pieces.dimension)
    fourth = np.array([abs(np.diff(values, 4, axis=k)).reshape(flat).max(axis=0) for k in axes])
    return values, fourth * np.minimum(fourth / (np.ptp(values.reshape(flat), axis=0) + 1e-300), 1) ** 2


def _mean_size(values: Array) -> Array:
    sizes = np.nan_to_num(abs(values), posinf=0).reshape(-1, values.shape[-1])
    return np.asarray(np.minimum(np.median(sizes, axis=0), HUGE))


def _halves(steepness: Array) -> Array:
    return np.where((steepness > 0.5 * steepness.max(axis=0)) & (steepness > 0), 0.5, np.nan)


def _steepest(enclosure: Enclosure, node: Node, corners: Variables) -> Array:
    """The values of the affine part that changes it most."""
    if is_affine(node):
        return np.asarray(evaluate(node, corners) + 0 * corners["x"])
    args = [arg for arg in node.args if arg.in_space]
    changes = [magnitude(enclosure.of(arg).slopes).max(axis=0) for arg in args]
    if node.op == "mul":
        changes = [
            c / (magnitude(enclosure.of(arg).value) + 1e-300) for c, arg in zip(changes, args, strict=True)
        ]
    heights = np.array([_steepest(enclosure, arg, corners) for arg in args])
    return np.take_along_axis(heights, np.broadcast_to(np.argmax(changes, axis=0), heights[:1].shape), 0)[0]


def _joined(some: list[_Verdict]) -> _Verdict:
    return _Verdict(
        *(np.concatenate(a, axis=-1) for a in zip(*(vars(v).values() for v in some), strict=True))
    )
