"""How far along an interval without a far end a solution can get, judged from the problem alone.

The transform of a linear solution falls like exp(−∫κ dx), where D κ² + v κ = φ(z) + reaction, and φ is the
sum of the storage terms' symbols (the WKB approximation). So up to the time T, the solution is at most
about exp(z T − ∫κ dx) for every real z > 0 (Chernoff's bound), and the best z gives the reach.
A nonlinear model is tried with a few values of u. That is a guess, which `far_end.py` checks.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import product

import numpy as np

from subdiffx.expressions.bounds import bounds, magnitude
from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.expressions.tree import UNKNOWN, ZERO, Node, Variables, evaluate
from subdiffx.forms.geometry.cell_map import POWERS
from subdiffx.inspection.pulses import Scan
from subdiffx.inspection.switches import distinct, formula_switches, smooth_intervals
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Equation, Name
from subdiffx.problem.statement import Statement
from subdiffx.runtime.arrays import Array
from subdiffx.solver.adaptive.coefficients import storage_symbol

# The distances that are sampled, six to an octave. They span any choice of units, from ångströms in
# metres to kilometres in nanometres.
_DISTANCES = np.geomspace(1e-14, 1e18, 640)
_FURTHEST = 1e15  # data that still count here do not die away
_TIMES = np.array([0, 1e-6, 1e-3, 0.03, 0.17, 0.39, 0.61, 0.83, 1])  # shares of the run
_EXPONENTS = 3.0 ** np.arange(-1, 20)  # z·T. Diffusion's best is near ln(1/error). Flow and growth raise it


class Reach:
    """For one problem on the interval from `left`, up to the time `end`."""

    def __init__(self, statement: Statement, left: float, coordinates: str, end: float) -> None:
        self._statement, self._left, self._end = statement, left, end
        self._radial = POWERS[coordinates]
        self._x = left + _DISTANCES

    def extent(self, node: Node, share: float) -> float:
        """The x beyond which lies at most this `share` of ∫|node| dV where u = 0. Infinite if there is none.

        Samples miss a narrow feature, which interval bounds catch. Those may be too wide to die away.
        """
        if node == ZERO:
            return self._left
        middles = (self._x[1:] + self._x[:-1]) / 2
        heights = np.zeros(middles.size)
        for t in self._times([node]):
            heights = np.fmax(heights, abs(evaluate(node, self._variables(middles, t, 0.0))))
        box = {UNKNOWN + name: (0.0, 0.0) for name in self._statement.names}
        enclosed = magnitude(bounds(node, {**box, "x": (self._x[:-1], self._x[1:]), "t": (0.0, self._end)}))
        sampled, bounded = self._holding(heights, share), self._holding(enclosed, share)
        return max(sampled, bounded) if np.isfinite(bounded) else sampled

    def far_value(self, node: Node) -> float:
        """That of a steady expression at the last sample."""
        return float(np.ravel(evaluate(node, self._variables(self._x[-1:], 0.0, 0.0)))[0])

    def in_time(self, start: float, t: float, decay: float) -> float:
        """The distance from `start` at which the solution stays below exp(−decay) of its size until `t`."""
        return float(self._distances(start, _EXPONENTS / t + 0j, _EXPONENTS + decay).min())

    def of_waves(self, start: float, frequencies: Array, decay: float) -> Array:
        """The distance from `start` over which each wave falls to exp(−decay)."""
        return self._distances(start, 2j * np.pi * frequencies, np.full(frequencies.size, decay))

    def _holding(self, heights: Array | float, share: float) -> float:
        """`heights` are those between each two samples."""
        with np.errstate(all="ignore"):
            amounts = np.nan_to_num(heights * np.diff(self._x) * self._x[1:] ** self._radial, posinf=np.inf)
            tails = np.cumsum(amounts[::-1])[::-1]
        if not np.isfinite(tails[0]):
            return np.inf
        count = np.count_nonzero(tails > share * tails[0])
        return np.inf if _DISTANCES[count] > _FURTHEST else float(self._x[count]) if count else self._left

    def _distances(self, start: float, z: ComplexArray, exponents: Array) -> Array:
        """For each z, the distance over which ∫ Re κ dx comes to its exponent, for the slowest fall."""
        x, slowest = start + _DISTANCES, np.full((z.size, _DISTANCES.size), np.inf)
        for equation in (each for each in self._statement.equations if not each.immobile):
            nodes = [datum.node for datum in equation.coefficients()]
            growth = (
                derivative(equation.source[DEFAULT].node, UNKNOWN + equation.name)
                if DEFAULT in equation.source
                else ZERO
            )
            nodes.append(growth)
            levels = self._levels() if any(node.unknowns for node in nodes) else [0.0]
            for t, u in product(self._times(nodes), levels):
                slowest = np.fmin(slowest, _fall(equation, growth, self._variables(x, t, u), z[:, None]))
        with np.errstate(over="ignore"):
            fallen = np.cumsum(slowest * np.diff(_DISTANCES, prepend=0), axis=1)
        return np.asarray(np.append(_DISTANCES, np.inf)[(fallen < exponents[:, None]).sum(axis=1)])

    def _levels(self) -> list[float]:
        """Values that u may take: from 0 to those of the data, or to 1 if these are fluxes and sources."""
        low = high = 0.0
        for datum in self._values_given():
            for t in self._times([datum.node]):
                values = np.nan_to_num(evaluate(datum.node, self._variables(self._x, t, 0.0)))
                low, high = min(low, np.min(values)), max(high, np.max(values))
        return np.unique([0, *np.linspace(low, high if high > low else 1, 4)]).tolist()

    def _values_given(self) -> Iterator[Datum]:
        for equation in self._statement.equations:
            yield from equation.initial.values()
            yield from (part.data for part in equation.boundary if part.fixed or part.transfer)
            for reservoir in equation.reservoirs:
                yield from (reservoir.initial, reservoir.feed)

    def _times(self, nodes: Iterable[Node]) -> list[float]:
        """Some throughout the run, and those at which each part in t alone is least and largest.

        So a pulse between two of the former is seen, such as a flood that carries everything far off.
        """
        times = {0.0}
        for node in (node for node in nodes if node.in_time):
            times.update((self._end * _TIMES).tolist())
            for part in _parts_in_time(node):
                scanned = Scan(part, {}, *smooth_intervals(self._switches, self._end)).times
                scanned = scanned[scanned >= self._end * _TIMES[1]]  # a part may be infinite at t = 0
                values = np.nan_to_num(evaluate(part, {"t": scanned}))
                times.update(scanned[[values.argmin(), values.argmax()]].tolist())
        return sorted(times)

    @cached_property
    def _switches(self) -> Array:
        parts = ((datum, part) for datum in self._statement.data() for part in _parts_in_time(datum.node))
        return distinct(*(formula_switches(datum, part, self._end).times for datum, part in parts))

    def _variables(self, x: Array, t: float, u: float) -> Variables:
        unknowns = {UNKNOWN + name: np.float64(u) for name in self._statement.names}
        return {"x": x, "y": np.zeros_like(x), "z": np.zeros_like(x), "t": np.float64(t), **unknowns}


def _parts_in_time(node: Node) -> Iterator[Node]:
    """The largest parts that depend on t and on nothing else."""
    if node.in_space or node.unknowns:
        for arg in node.args:
            yield from _parts_in_time(arg)
    elif node.in_time:
        yield node


def _fall(equation: Equation, growth: Node, variables: Variables, z: ComplexArray) -> Array:
    """Re κ, as (z, places). It is NaN where a coefficient is undefined.

    `growth` is the source's derivative by u. If positive, it drives a front as a negative reaction does.
    """

    def values(regions: Mapping[Name, Datum]) -> Array:
        """An interval has no regions of its own, and those by condition are within the default."""
        return np.asarray(evaluate(regions[DEFAULT].node, variables) if DEFAULT in regions else 0.0)

    with np.errstate(all="ignore"):
        rate = values(equation.reaction) + storage_symbol(equation, values, z)
        rate = rate - np.nan_to_num(evaluate(growth, variables), posinf=0).clip(min=0)
        D = abs(values({name: matrix[0][0] for name, matrix in equation.diffusivity.items()}))
        v = values({name: vector[0] for name, vector in equation.velocity.items()})
        root = np.sqrt(v**2 + 4 * D * rate)
        # Two forms of the same root, each without cancellation. With neither D nor v, nothing moves.
        return np.asarray(np.where(v > 0, 2 * rate / (root + v), (root - v) / (2 * D)).real.clip(min=0))
