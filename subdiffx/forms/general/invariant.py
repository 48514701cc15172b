"""The range that each species can never leave, proved from the data and the signs of the formulas.

By the comparison principle (for Caputo derivatives: Luchko, J. Math. Anal. Appl. 351, 2009), a species
that starts above a level stays above it if its boundary values do, and if nothing takes it away while
it is at that level. So a box of such levels is invariant if on each of its faces

    source − reaction · u,    the inward flux through each wall,    the rate of each point source

point into the box, for all x and t and all the other species within it. Interval arithmetic decides that.
The box starts as the hull of the data, and a face that fails moves out to the next level that holds.

A flow, or a capacity that changes by itself, can concentrate and dilute. Then only the level 0 is safe.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.bounds import Interval, bounds, magnitude
from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import UNKNOWN, ZERO, Node, Values, apply, evaluate, unknown
from subdiffx.forms.general.analysis import split
from subdiffx.forms.general.leaves import merged
from subdiffx.forms.geometry import bounding_box
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import agreed

LOWER, UPPER = 0, 1  # the two ends of a range
OUTWARD = (-1, 1)  # the direction that leads out of it at each

# Levels are tried at the numbers in the formulas, where equilibria usually are, and at these.
POWERS_OF_TWO = 2.0 ** np.arange(-200, 201)  # from 1e-60 to 1e60, which holds any choice of units
# Species that raise each other's bounds would creep along those powers. After so many rounds a face that
# still fails goes to 0 or to infinity.
_CREEPING = 6
_SAMPLED_TIMES = (np.arange(32) + 0.618) / 32  # shares of the run, off round numbers
_ROUNDED_RATE = 1e-7  # of the fastest: an exchange that conserves has the rate 0, up to a root of rounding
_SAMPLES = 200_000  # times the points, for each datum whose sign is in doubt. That takes some milliseconds
_PIECES, _OVERESTIMATE = 2000, 0.01  # on so many pieces of the run, bounds are too wide by about this share


@dataclass(frozen=True)
class Gains:
    """What adds to one species: `in_cells` is source − reaction · u, `elsewhere` are walls and points."""

    in_cells: Node
    elsewhere: list[Node]

    @property
    def all(self) -> list[Node]:
        return [self.in_cells, *self.elsewhere]


class InvariantRanges:
    """Those of all species up to the time `end`. Collective, and the same on all ranks.

    Attributes:
        limits: The least and the greatest value, as (species, 2). Infinite where nothing is proved.
        of_data: The same for the initial data and the boundary values.
        gains: Those of each species.
        levels: The rising values at which a range may end.
        sampled: The data in time that count as never negative since their samples are, with where
            they apply. A run has to check that as it goes.
    """

    def __init__(self, spaces: list[Space], equations: list[Equation], end: float) -> None:
        self.names = [equation.name for equation in equations]
        corners = zip("xyz", *bounding_box(spaces[0].mesh), strict=False)
        self._domain: dict[str, Interval] = {axis: (low, high) for axis, low, high in corners}
        self._domain["t"] = (0.0, end)
        pairs = list(zip(spaces, equations, strict=True))
        self.sampled: list[tuple[Datum, Rule]] = []
        self.gains = [self._gains(*pair) for pair in pairs]
        self.of_data: Array = np.array([self._data_range(*pair) for pair in pairs])
        self.limits: Array = self.of_data.copy()
        self.levels = _levels([node for gains in self.gains for node in gains.all], self.limits)
        self._widen([_keeps_levels(equation) for equation in equations])

    def over(self, node: Node, species: int, values: Interval) -> Interval:
        """Bounds on `node` while one species lies within `values`, and the others within their ranges."""
        box = {UNKNOWN + name: tuple(ends) for name, ends in zip(self.names, self.limits, strict=True)}
        low, high = bounds(node, self._domain | box | {UNKNOWN + self.names[species]: values})
        return np.broadcast_to(low, np.shape(values[0])), np.broadcast_to(high, np.shape(values[0]))

    def least_inward(self, gain: Node, species: int, side: int, levels: Values) -> Array:
        """How strongly, at least, a gain drives the species back from each level. Negative: outward."""
        low, high = self.over(gain, species, (levels, levels))
        return np.asarray(low if side == LOWER else -high)

    def is_unstable_at(self, species: int, level: float) -> bool:
        """Whether a small departure from the level may grow, as one from 0 does under u (1 − u)."""
        slope = derivative(self.gains[species].in_cells, UNKNOWN + self.names[species])
        return bool(self.over(slope, species, (np.float64(level), np.float64(level)))[UPPER] > 0)

    def may_regrow(self) -> Mask:
        """Whether each species may grow again from a remnant, by itself or through the others.

        For the latter, the gains' Jacobian at 0 is looked at. With the sizes of its entries off the
        diagonal it bounds all growth there (Kamke's comparison theorem).
        """
        count = len(self.names)
        alone = np.array([self.is_unstable_at(species, 0.0) for species in range(count)])
        times = self._domain["t"][UPPER] * _SAMPLED_TIMES
        box = self._domain | {"t": (times, times)} | {UNKNOWN + name: (0.0, 0.0) for name in self.names}
        jacobians = np.zeros((times.size, count, count))
        for i, j in np.ndindex(count, count):
            slope = bounds(derivative(self.gains[i].in_cells, UNKNOWN + self.names[j]), box)
            jacobians[:, i, j] = np.minimum(slope[UPPER], 0) if i == j else magnitude(slope)
        jacobians[~np.isfinite(jacobians)] = 0
        rates = np.linalg.eigvals(jacobians).real.max(axis=1)
        return np.asarray(alone | (rates > _ROUNDED_RATE * abs(jacobians).max(axis=(1, 2))).any())

    def _widen(self, keeps_levels: list[bool]) -> None:
        """Move the faces out until all hold. Each moves one way among finitely many levels, so this ends."""
        rounds, moved = 0, True
        while moved:
            rounds, moved = rounds + 1, False
            for species, side in np.ndindex(self.limits.shape):
                limit = float(self.limits[species, side])
                if np.isinf(limit):
                    continue
                allowed = self.levels if keeps_levels[species] else np.zeros(1)
                if rounds > _CREEPING:
                    allowed = allowed[(allowed == 0) | (allowed == limit)]
                levels = beyond(allowed, limit, side)
                sound = levels[self._holds(species, side, levels)]
                self.limits[species, side] = sound[0] if sound.size else OUTWARD[side] * np.inf
                moved |= self.limits[species, side] != limit

    def _holds(self, species: int, side: int, levels: Array) -> Mask:
        inward = [self.least_inward(gain, species, side, levels) for gain in self.gains[species].all]
        return np.asarray(np.min(inward, axis=0) >= 0)

    def _data_range(self, space: Space, equation: Equation) -> tuple[float, float]:
        """The hull of the initial data and the boundary values, and of 0 if the species decays."""
        initial = merged(space, equation.initial)
        low, high = (float(end) for end in bounds(initial.node, self._domain))
        if low < 0 and initial.node.in_space:
            rule = space.resolved(initial, initial.node, space.on_cells())
            low = 0.0 if _is_never_negative(space, initial.node, rule, np.zeros(1)) else low
        for condition in equation.boundary:
            if condition.fixed and _has_facets(space, condition.name):
                least, greatest = bounds(
                    self._signed(space, condition.data, space.on_nodes(space.facets[condition.name])),
                    self._domain,
                )
                low, high = min(low, float(least)), max(high, float(greatest))
        if equation.decay.node != ZERO:  # it draws every level towards 0
            low, high = min(low, 0.0), max(high, 0.0)
        amounts = [point.amount for point in equation.points]
        low = -np.inf if min(amounts, default=0) < 0 else low
        high = np.inf if max(amounts, default=0) > 0 else high
        return low, high

    def _gains(self, space: Space, equation: Equation) -> Gains:
        u = unknown(equation.name)
        loss = apply("mul", merged(space, equation.reaction).node, u)
        sources = {
            name: replace(datum, node=self._signed(space, datum, space.on_cells()))
            for name, datum in equation.source.items()
        }
        in_cells = apply("add", merged(space, sources).node, apply("neg", loss))
        elsewhere = [point.rate.node for point in equation.points]
        for condition in equation.boundary:
            if condition.fixed or not _has_facets(space, condition.name):
                continue
            rule = space.on_facets(space.facets[condition.name])
            inward = self._signed(space, condition.data, rule)
            if condition.transfer:
                transfer = self._signed(space, condition.transfer, rule)
                inward = apply("mul", transfer, apply("add", inward, apply("neg", u)))
            elsewhere.append(inward)
        return Gains(in_cells, elsewhere)

    def _signed(self, space: Space, datum: Datum, rule: Rule) -> Node:
        """The datum, with its part f that has no unknowns as max(f, 0) if none of f's samples is negative.

        A callable has no bounds, and those of a formula such as t − t² are too wide.
        """
        known, end = split(datum.node)[0], self._domain["t"][UPPER]
        if known.constant is not None or bounds(known, self._domain)[LOWER] >= 0:
            return datum.node
        count = int(np.clip(_SAMPLES // max(rule.size, 1), _SAMPLED_TIMES.size, _PIECES))
        times = end * _cuts(count)[1:] if known.in_time else np.zeros(1)
        if self._may_dip(known) or not _is_never_negative(space, known, rule, times):
            return datum.node
        if known.in_time:
            self.sampled.append((replace(datum, node=known), rule))
        _, linear, rest = split(datum.node)
        products = (apply("mul", factor, unknown(name)) for name, factor in linear.items())
        return apply("add", apply("max", known, ZERO), *products, rest)

    def _may_dip(self, node: Node) -> bool:
        """Whether a formula of time may be negative between the samples, by more than its bounds are wide."""
        if not node.in_time or any(part.op == "python" and part.in_time for part in node.walk()):
            return False
        cuts = self._domain["t"][UPPER] * _cuts(_PIECES)
        low, high = bounds(node, self._domain | {"t": (cuts[:-1], cuts[1:])})
        at_cuts = bounds(node, self._domain | {"t": (cuts, cuts)})[UPPER]
        return bool(np.min(low) < -_OVERESTIMATE * np.max(high) or np.min(at_cuts) < -1e-14 * np.max(high))


def _cuts(count: int) -> Array:
    """Shares of the run from 0 to 1: so many even ones, and so many on a logarithmic scale."""
    return np.union1d(np.linspace(0, 1, count), np.geomspace(1e-12, 1, count))


def beyond(levels: Array, limit: float, side: int) -> Array:
    """Those of the rising levels that lie at the limit or outside it, the nearest first."""
    return levels[levels <= limit][::-1] if side == LOWER else levels[levels >= limit]


def _keeps_levels(equation: Equation) -> bool:
    """Whether a uniform field at any level stays so when nothing is gained."""
    capacities = [datum.node for term in equation.storage for datum in term.capacity.values()]
    changing = any(node.in_time or node.unknowns - {equation.name} for node in capacities)
    return not (changing or equation.velocity)


def _levels(nodes: Iterable[Node], limits: Array) -> Array:
    numbers = np.array([part.value for node in nodes for part in node.walk() if part.op == "number"])
    numbers = numbers[np.isfinite(numbers) & (numbers != 0)]
    sizes = np.concatenate([[0], numbers, 1 / numbers, POWERS_OF_TWO])
    return np.unique(np.concatenate([sizes, -sizes, limits[np.isfinite(limits)]])) + 0.0  # no −0


def _has_facets(space: Space, name: str | int) -> bool:
    return bool(space.comm.allreduce(space.facets[name].size > 0, MPI.LOR))


def _is_never_negative(space: Space, node: Node, rule: Rule, times: Array) -> bool:
    """At the points that integrate it, which is all that a run sees of it."""
    batches = np.array_split(times[:, None, None], 1 + times.size * rule.size // _SAMPLES)
    with agreed(space.comm):
        samples = (
            evaluate(node, patch.variables(t=t)) for patch in rule.patches() for t in batches if t.size
        )
        holds = all(np.all(values >= 0) for values in samples)
    return bool(space.comm.allreduce(holds, MPI.LAND))
