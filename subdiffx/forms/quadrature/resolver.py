"""The rule that an expression needs, so that its total is right on any mesh.

Each cell gets a *roughness*: how far the argument of some function in the expression moves within it, in
units over which that function is smooth. It is huge at a jump. `screen` bounds it, and then:

    below _STEEP     the usual rule will do
    up to _NARROW    a rule of higher degree, if that changes the total
    beyond           the cell is cut into pieces by `subdivision`, anew at each time if the feature moves

A callable has no bounds. Its roughness is guessed from samples.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.tree import ZERO, Node, evaluate
from subdiffx.forms.geometry import CellMap, place
from subdiffx.forms.quadrature.parts import holds_python, skeleton
from subdiffx.forms.quadrature.rule import Rule
from subdiffx.forms.quadrature.screen import Bins, Screen, at_moments
from subdiffx.forms.quadrature.subdivision import Subdivider, Subdivision, samples
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import agreed, summed

# These numbers are empirical, and test_totals.py holds them to exact integrals. Tables are by dimension.
_STEEP, _NARROW = 0.4, 2.5  # of roughness
_GENTLE = 0.05  # around a feature that moves, cells down to this roughness get pieces too
_FINER = 9  # the degree of the rule on steep cells
_FINEST = {1: 99, 2: 20, 3: 15}  # that of the rule which checks a callable's total
_ENOUGH, _WRONG = 1e-4, 0.01  # errors of a total: one that is left alone, and one that is named
_BUDGET = {1: 40_000, 2: 10_000, 3: 20_000}  # of pieces
_MOVING_BUDGET = {1: 2000, 2: 1500, 3: 3000}  # of pieces at each time
_MOMENTS = 32  # times that are subdivided at once
_SLICES = 16  # of the run, over each of which moving parts are bounded
_MOST_BOXES = 200_000  # of cells times slices. With more, the bins' bounds stand
_SOME_TIMES = (np.arange(8) + 0.618) / 8  # shares of the run, off the round times at which data switch
_FAINT = 0.05  # of a total's largest size: at a time when it is less, its error counts against that much
_SAMPLED_CELLS = 4000  # a callable is watched in about so many, which hold most of its total


@dataclass(frozen=True)
class Resolved:
    """A `rule` for all times. Where narrow features move, `following` gives a better one for each time."""

    rule: Rule
    following: Callable[[Array], Iterator[Rule]] | None = None

    def at(self, times: Array) -> Iterator[Rule]:
        """Collective."""
        return self.following(times) if self.following else (self.rule for _ in times)


class Resolver:
    """For one mesh. What it cannot integrate is named in `notes`. All collective.

    Without `subdivide`, only the cells that a steady jump cuts get more points, as format 1 had it.
    """

    def __init__(self, mesh: Any, notes: list[str], subdivide: bool = True) -> None:
        self._mesh, self._comm, self._map = mesh, mesh.comm, CellMap(mesh)
        self._notes, self._subdivide = notes, subdivide
        self._count: int = mesh.topology.index_map(mesh.topology.dim).size_local

    @cached_property
    def bins(self) -> Bins:
        return Bins(self._mesh)

    def without_notes(self) -> "Resolver":
        """The same, but what it cannot integrate goes unnamed."""
        quiet = copy.copy(self)
        quiet._notes = []
        return quiet

    def __call__(self, datum: Datum, node: Node, rule: Rule, end: float = 0.0) -> Resolved:
        """For `node`, which is part of `datum`, at all times up to `end`."""
        if not (node.in_space and rule.integrates):
            return Resolved(rule)
        if not self._subdivide or holds_ufl(node):
            return Resolved(rule.crowded_at_jumps(node))
        # The features that stay put, and those with the ones that move.
        steady, moving = skeleton(node), skeleton(node, "xyzt")
        sampled = node if holds_python(node) and not node.unknowns else None
        roughness = self._steady(steady, rule)
        if sampled is not None:
            roughness = np.maximum(roughness, self._sampled(sampled, rule, end))
        narrow, swept, screen = roughness > _NARROW, np.zeros(self._count, dtype=bool), None
        if moving.in_time and end > 0:
            screen = Screen(moving, lambda part: part.in_space and part.in_time)
            in_time = self._moving(screen, rule, end)
            roughness, swept = np.maximum(roughness, in_time), in_time > _NARROW
        steep = (roughness > _STEEP) & ~narrow
        any_steep, any_narrow, any_swept = map(self._any, (steep, narrow, swept))
        found = rule
        if any_steep:
            # Two rules can be compared only on data that they both follow, and that do not depend on u.
            comparable = not (any_narrow or any_swept or node.unknowns)
            on_steep = rule.where(lambda cells: steep[cells])
            if not comparable or self._gap(node, on_steep, steep, end) > _ENOUGH:
                found = rule.finer(steep, _FINER)
        if sampled is not None:
            self._check_sampled(datum, node, found.where(lambda cells: (steep | narrow)[cells]), steep, end)
        if any_narrow:
            subdivide = Subdivider(self._mesh, rule.radial, steady, None if node.in_time else sampled)
            cut = subdivide(rule.entities(narrow), _BUDGET[rule.dimension])
            self._check(datum, cut.error, cut.place)
            found = found.overlaid(narrow, _with_points(cut, rule, node == steady))
        if screen is None or not any_swept:
            return Resolved(found)
        followed = swept | narrow | steep
        return Resolved(
            found, lambda times: self._followed(datum, node, found, screen, rule, followed, times)
        )

    def is_smooth(self, node: Node, first: float, last: float, samples: int) -> bool:
        """Whether nothing in it can hide between so many even times, at any place."""
        if any(part.op == "python" and part.in_time for part in node.walk()):
            return False
        formula = skeleton(node, "xyzt") if holds_python(node) else node
        spans = _slices(first, last, 4)
        return Screen(formula, lambda part: part.in_time).in_time(self.bins, spans, 4 / samples) < _NARROW / 2

    def _steady(self, formula: Node, rule: Rule) -> Array:
        """The roughness of each cell: that of its bin, and its own where the bin's calls for pieces."""
        if formula == ZERO:
            return np.zeros(self._count)
        screen, now = Screen(formula, lambda part: True), np.zeros((1, 2))
        roughness = screen.of_bins(self.bins, now)[0, self.bins.of_cell] * rule.covered(self._count)
        suspects = rule.entities(roughness > _NARROW)
        roughness[suspects.cells] = 0
        np.maximum.at(roughness, suspects.cells, screen.of_pieces(self._map, suspects, now))
        return np.asarray(roughness)

    def _moving(self, screen: Screen, rule: Rule, end: float) -> Array:
        """The largest roughness of each cell over time.

        Cells in rough bins are bounded one by one, over finer slices of time if the boxes allow it.
        """
        bins, spans = self.bins, _slices(0, end, _SLICES)
        found = screen.of_bins(bins, spans)
        roughness = found.max(axis=0)[bins.of_cell] * rule.covered(self._count)
        suspects = rule.entities(roughness > _NARROW)
        suspects_by_bin = np.bincount(bins.of_cell[suspects.cells], minlength=found.shape[1])
        count = self._comm.allreduce(int(suspects_by_bin @ (found > _NARROW).sum(axis=0)))
        if not 0 < count <= _MOST_BOXES:
            return np.asarray(roughness)
        parts = int(np.clip(_MOST_BOXES / 10 // count, 1, 16))
        wanted = np.repeat(found > _NARROW, parts, axis=0)[:, bins.of_cell[suspects.cells]]
        boxes = at_moments(suspects, wanted)
        roughness = np.minimum(roughness, _NARROW)
        np.maximum.at(
            roughness, boxes.cells, screen.of_pieces(self._map, boxes, _slices(0, end, _SLICES * parts))
        )
        return np.asarray(roughness)

    def _followed(
        self, datum: Datum, node: Node, found: Rule, screen: Screen, rule: Rule, cells: Mask, times: Array
    ) -> Iterator[Rule]:
        """The rule `found`, with pieces wherever the moving parts are steep at each time."""
        formula, entities = skeleton(node, "xyzt"), rule.entities(cells)
        for some in np.array_split(times, math.ceil(times.size / _MOMENTS)) if times.size else ():
            now = np.column_stack([some, some])
            wanted = screen.of_bins(self.bins, now) > _GENTLE
            if suspect := wanted.any():
                pieces = at_moments(entities, wanted[:, self.bins.of_cell[entities.cells]])
                steep = pieces[screen.of_pieces(self._map, pieces, now) > _GENTLE]
                wanted = np.zeros((some.size, self._count), dtype=bool)
                wanted[steep.moments, steep.cells] = True
            if not (suspect and self._any(wanted)):
                yield from (found for _ in some)
                continue
            subdivide = Subdivider(self._mesh, rule.radial, formula, times=some)
            cut = subdivide(at_moments(entities, wanted[:, entities.cells]), _MOVING_BUDGET[rule.dimension])
            self._check(datum, cut.error, cut.place)
            groups = _with_points(cut, rule, formula == node)
            for moment, replaced in enumerate(wanted):
                yield found.overlaid(replaced, [(p[p.moments == moment], count) for p, count in groups])

    def _sampled(self, node: Node, rule: Rule, end: float) -> Array:
        """A roughness for the cells that hold most of a callable's total.

        They count as steep. They get pieces if their samples are rough, and that matters to the total.
        """
        sizes, times = np.zeros(self._count), _times(node, end)
        with agreed(self._comm):
            for patch in rule.patches():
                for t in times[::4].tolist():
                    values = np.nan_to_num(abs(evaluate(node, patch.variables(t=t))), posinf=0)
                    np.add.at(sizes, patch.cells, (values * patch.weights).sum(axis=1))
        covered = rule.covered(self._count)
        total, count = summed(self._comm, np.array([sizes.sum(), covered.sum()]))
        watched = covered & ((count <= _SAMPLED_CELLS) | (sizes > 4 * total / _SAMPLED_CELLS))
        roughness, pieces = watched * _NARROW, rule.entities(watched)
        with agreed(self._comm):
            if len(pieces) and not node.in_time:
                values, missed = samples(node, pieces, self._map)
                rough = missed.max(axis=0) > 1e-3 * np.ptp(values.reshape(-1, len(pieces)), axis=0)
                heavy = missed.max(axis=0) * pieces.volumes(self._map, rule.radial) > 1e-6 * total
                roughness[pieces.cells[rough & heavy]] = np.inf
        return np.asarray(roughness)

    def _gap(self, node: Node, rule: Rule, cells: Mask, end: float, degree: int = _FINER) -> float:
        """How far more points in some cells move the rule's total, relative to its size."""
        times = _times(node, end)
        totals = np.zeros((2, 2, times.size))
        with agreed(self._comm):
            for found, some in zip(totals, (rule, rule.finer(cells, degree)), strict=True):
                for patch in some.patches():
                    for column, t in zip(found.T, times.tolist(), strict=True):
                        values = np.nan_to_num(evaluate(node, patch.variables(t=t)), posinf=0, neginf=0)
                        column += (values * patch.weights).sum(), (abs(values) * patch.weights).sum()
        (rough, _), (fine, sizes) = summed(self._comm, totals)
        if not sizes.any():  # then it may flash up between these times
            return np.inf if node.in_time and degree == _FINER else 0.0
        return float((abs(fine - rough) / np.maximum(sizes, _FAINT * sizes.max())).max())

    def _check_sampled(self, datum: Datum, node: Node, rule: Rule, cells: Mask, end: float) -> None:
        if self._gap(node, rule, cells, end, _FINEST[rule.dimension]) > 2 * _WRONG:
            self.note(
                f"{datum.key} varies too sharply within a cell: its integral is off by more than "
                f"{2 * _WRONG:.0%}. Refine the mesh there, or write it as an expression."
            )

    def _check(self, datum: Datum, error: float, where: Array) -> None:
        start = f"{datum.key} has more detail within cells than can be integrated"
        if error > _WRONG and not any(note.startswith(start) for note in self._notes):
            self.note(
                f"{start}, for example near {place(where, self._mesh.geometry.dim, 3)}: its total may be "
                f"off by more than {_WRONG:.0%}. Refine the mesh there, or widen the feature."
            )

    def note(self, note: str) -> None:
        self._notes += [note] * (note not in self._notes)

    def _any(self, mask: Mask) -> bool:
        return bool(self._comm.allreduce(bool(mask.any()), MPI.LOR))


def _with_points(cut: Subdivision, rule: Rule, whole: bool) -> list[tuple[Any, int]]:
    """The pieces, with the number of Gauss points along an axis. `whole` says that nothing else varies."""
    least = (rule.degree + rule.dimension + 1) // 2  # the rule's own degree, on a collapsed cube
    plain, rough = cut.plain & whole, cut.rough & (rule.dimension == 3)
    groups = (plain, least), (rough & ~plain, max(least, 4)), (~plain & ~rough, max(least, 6))
    return [(cut.pieces[chosen], count) for chosen, count in groups]


def _slices(first: float, last: float, count: int) -> Array:
    """Even spans of time, as (count, 2). They stay off the two ends, where data may be singular."""
    ends = np.linspace(first, last, count + 1)
    ends[0], ends[-1] = first + 1e-12 * (last - first), last - 1e-12 * (last - first)
    return np.column_stack([ends[:-1], ends[1:]])


def _times(node: Node, end: float) -> Array:
    return end * _SOME_TIMES if node.in_time else np.zeros(1)
