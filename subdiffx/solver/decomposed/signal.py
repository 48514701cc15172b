"""How data change in time: a known part, made of onsets, and a smooth rest for the stepper."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from subdiffx.expressions.jets import Jet, NoExpansion
from subdiffx.expressions.tree import JUMPS, Node, Variables, evaluate
from subdiffx.forms.data import Datum
from subdiffx.forms.values import NOT_FINITE, pole
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.solver import switches
from subdiffx.solver.decomposed.expansions import Expansion, Moment, onset_of
from subdiffx.solver.decomposed.onset import Onset
from subdiffx.solver.temporal.grid import SAME_TIME

# How far an onset may outgrow the data: if it is all there is to them, otherwise, and once damped.
_DWARFS_EXACT, _DWARFS, _DWARFS_DAMPED = 1e5, 30.0, 4.0
_MOST_IN_SPACE = 100  # switches of data that are no product: each adds vectors to the basis

type Assembler = Callable[[Expansion], dict[float, Array]]


class Signal:
    """A function of time, or one of space and time that is watched at a few `witnesses`.

    For the latter, `assemble` turns an expansion into vectors. `shapes` pairs them with an onset
    whose columns are the functions of time that multiply them.
    """

    def __init__(
        self, datum: Datum, node: Node, end: float, witnesses: Variables, assemble: Assembler | None = None
    ) -> None:
        self.datum, self.end = datum, end
        self._node, self._witnesses, self._assemble = node, witnesses, assemble
        self.width = int(np.size(witnesses.get("x", 0)))
        self.moving_jump = any(n.op in JUMPS and n.in_space and n.in_time for n in node.walk())
        self.opaque = any(n.op == "python" and n.in_time for n in node.walk())
        self._spacing = end / (512 if assemble else 2048)
        self.switches, landmarks = self._find_switches()
        self.survey = self._survey(np.concatenate([[0], self.switches, landmarks]))
        sizes = abs(self.sample(self.survey)).max(axis=1)

        starts = np.append(0, self.switches[self.switches < end * (1 - 4 * SAME_TIME)])
        gaps = np.diff(np.append(starts, end))
        moments = [Moment(node, *spans) for spans in zip(starts, np.append(0, gaps), gaps, strict=False)]
        expanded = [self._expand(moment, float(sizes.max())) for moment in moments]
        self._growth = {
            m.start: self._singularity(m, jet) for m, (jet, _) in zip(moments, expanded, strict=True)
        }
        self._growth = {start: growth for start, growth in self._growth.items() if growth > 0}
        sizes *= self.weight(self.survey)
        self.scale = float(sizes.max())
        self._refuse_pole(float(self.survey[sizes.argmax()]))

        # Whether the onsets are all there is, so that nothing is left to step.
        self.exact = assemble is None and all(np.isinf(jet.order) for jet, _ in expanded)
        self.rough = [m.start for m, (jet, _) in zip(moments, expanded, strict=True) if jet.order < 1]
        self.onsets: list[Onset] = []
        self.shapes: list[tuple[Onset, list[Array]]] = []
        self.exact &= all(
            self._dwarfing(self._watched(m.start, jet, 0)) <= _DWARFS_EXACT
            for m, (jet, _) in zip(moments, expanded, strict=True)
        )
        for moment, (jet, vectors) in zip(moments, expanded, strict=True):
            decay = 0.0 if self.exact else self._decay(moment.start, jet)
            if jet.terms:
                self.onsets.append(self._watched(moment.start, jet, decay))
            if vectors:
                self.shapes.append(
                    (onset_of(moment.start, np.array(list(vectors)), decay), [*vectors.values()])
                )
        self.dwarfing = sum(map(self._dwarfing, self.onsets))

    def sample(self, times: Array) -> Array:
        """The values, with a row for each time."""
        values = np.empty((times.size, self.width))
        stride = max(1, 50_000 // self.width)
        for first in range(0, times.size, stride):
            chunk = slice(first, first + stride)
            values[chunk] = evaluate(self._node, {**self._witnesses, "t": times[chunk, None]})
        if not (finite := (abs(values) <= limits.NUMBER_SIZE).all(axis=1)).all():
            raise self.datum.fault(f"it is not finite at t = {times[~finite][0]:.6g}. {NOT_FINITE}")
        return values

    def known(self, times: Array) -> Array:
        return sum((onset.integral(0, times) for onset in self.onsets), np.zeros((times.size, self.width)))

    def rest(self, times: Array) -> Array:
        times = self.before_switches(times)
        return self.sample(times) - self.known(times)

    def before_switches(self, times: Array) -> Array:
        """The times, with those that fall on a switch moved just before it."""
        if self.switches.size == 0:
            return times
        nearest = self.switches[
            np.searchsorted(self.switches * (1 + SAME_TIME), times).clip(max=self.switches.size - 1)
        ]
        on_switch = (times >= nearest * (1 - SAME_TIME)) & (times <= nearest * (1 + SAME_TIME))
        return np.where(on_switch, nearest * (1 - SAME_TIME), times)

    def weight(self, times: Array) -> Array:
        """A factor that takes integrable singularities out of the data's size."""
        weight = np.ones_like(times)
        for start, growth in self._growth.items():
            weight = np.minimum(weight, np.where(times > start, abs(times - start) / self.end, 1) ** growth)
        return weight

    def _find_switches(self) -> tuple[Array, Array]:
        turns = switches.turning_points(self._node, self.end)
        found, landmarks = switches.find(self.datum, self._node, self.end, turns)
        if self.opaque:
            found = np.union1d(found, switches.jumps(self.sample, self.end, self._assemble is not None))
        if self._assemble and found.size > _MOST_IN_SPACE:
            reason = f"it switches {found.size} times. Write it as products f(x)*g(t), or switch at most"
            raise self.datum.fault(f"{reason} {_MOST_IN_SPACE} times.")
        return found, np.union1d(landmarks, [t for some in _chunks(turns) for t in self._spikes(some)])

    def _spikes(self, times: Array) -> Array:
        """Those of the times at which the data have a feature that an even survey would miss."""
        around = (times + self._spacing * np.arange(-2, 3)[:, None]).clip(1e-12 * self.end, self.end)
        values = evaluate(self._node, {**self._witnesses, "t": around.reshape(-1, 1)})
        values = np.reshape(values, (*around.shape, -1))
        with np.errstate(all="ignore"):
            second, fourth = (abs(np.diff(values, n, axis=0)).max(axis=(0, 2)) for n in (2, 4))
            return times[~(fourth <= second / 2 + 1e-12 * abs(values).max(axis=(0, 2)))]

    def _survey(self, marks: Array) -> Array:
        """Times in (0, end] that are spread evenly, and crowd towards the marks."""
        count = round(self.end / self._spacing)
        offsets = self.end * np.geomspace(1e-12, 1 / count, 31 if marks.size < 50 else 8)
        near = (marks[:, None] + np.append(-offsets, offsets))[
            np.append(offsets, offsets) > 1e-10 * marks[:, None]
        ]
        times = np.union1d(near, self.end * np.arange(1, count + 1) / count)
        return self.before_switches(times[(times > 0) & (times <= self.end)])

    def _expand(self, moment: Moment, scale: float) -> tuple[Jet, dict[float, Array]]:
        """The best expansion that holds at the witnesses and everywhere else."""
        for expansion in moment.expansions(self._witnesses, scale):
            try:
                return expansion(self._witnesses), self._assemble(expansion) if self._assemble else {}
            except NoExpansion:
                continue
        raise AssertionError("the last expansion cannot fail")

    def _singularity(self, moment: Moment, jet: Jet) -> float:
        growth = -jet.lead if jet.order > 0 else moment.growth(self._witnesses)
        if growth > 0.999:
            raise self.datum.fault(
                f"it is not integrable at t = {moment.start:.6g}. Keep every power of time above −1 there."
            )
        return growth

    def _refuse_pole(self, start: float) -> None:
        def size(times: Array) -> Array:
            inside = times[:, 0].clip(1e-12 * self.end, self.end)
            values = evaluate(self._node, {**self._witnesses, "t": inside[:, None]})
            return np.nan_to_num(abs(values), posinf=np.inf).max(axis=1) * self.weight(inside)

        if self._node.in_time:
            peak, growth = pole(size, np.array([start]), np.array([[min(start / 2, self.end / 512)]]))
            if growth > 0.15:
                raise self.datum.fault(
                    f"it grows without bound near t = {peak[0]:.6g}, and may not be integrable. "
                    "Remove the pole."
                )

    def _watched(self, start: float, jet: Jet, decay: float) -> Onset:
        shape = onset_of(start, np.array(list(jet.terms)), decay)
        values = [np.broadcast_to(c, (1, self.width)) for c in jet.terms.values()]
        return replace(shape, weights=shape.weights @ np.reshape(values, (len(values), self.width)))

    def _dwarfing(self, onset: Onset) -> float:
        times = onset.start + (self.end - onset.start) * np.geomspace(1e-12, 1, 80)
        peak = (abs(onset.integral(0, times)).max(axis=1) * self.weight(times)).max()
        return float(peak / self.scale) if self.scale else 0.0

    def _decay(self, start: float, jet: Jet) -> float:
        """The slowest rate of decay that keeps an onset near the size of the data."""
        if self._dwarfing(self._watched(start, jet, 0)) <= _DWARFS:
            return 0.0
        rates = 2.0 ** np.arange(44) / self.end
        tame = (rate for rate in rates if self._dwarfing(self._watched(start, jet, rate)) <= _DWARFS_DAMPED)
        return float(next(tame, rates[-1]))


def _chunks(times: Array) -> list[Array]:
    return [times[first : first + 500] for first in range(0, times.size, 500)]
