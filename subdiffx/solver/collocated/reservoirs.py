"""The store of a reservoir, from step to step. See `forms.general.reservoirs` for its equation."""

from collections.abc import Iterator

import numpy as np

from subdiffx.forms.general.integrals import StageValues, factors_at
from subdiffx.forms.general.reservoirs import ReservoirForm
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.inspection.landmarks import sample_times
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.stages.system import Coupling
from subdiffx.solver.temporal.memory import ExponentialSum, KernelHistory
from subdiffx.solver.temporal.radau import Radau

# The entries of a reservoir's memory: W, the level, the amount withdrawn, and the number of samples drawn.
_STORE, _LEVEL, _WITHDRAWN, _SAMPLES = range(4)


class ReservoirDerivative:
    """k ∗ W′, with the methods of `NodalDerivative`. It is spread over the nodes of the level's row.

    What the flow and the rate bring or take is integrated by the step's own rule, so the amounts balance.
    """

    prefix = "reservoirs"

    def __init__(self, reservoir: ReservoirForm, form: WeakForm, rule: Radau, kernel: ExponentialSum) -> None:
        self.row, self.slowest, self.orders = reservoir.row, kernel.slowest, reservoir.kernel.orders
        self._reservoir, self._ties, self._rule = reservoir, form.ties, rule
        self._mass = form.assembler.mass
        volumes = form.layout.owned(self._mass.column_sums[None])[0]
        self._body = form.comm.allreduce(volumes.sum())
        self._shares = volumes / self._body
        self._integrals = np.linalg.inv(rule.slopes)  # from values at the stages, on a step of length 1
        self._sample_times = sample_times(reservoir.term, form.end)
        self._refills = _at(reservoir.term.feed, self._sample_times)
        start = np.array([0, reservoir.initial, 0, 0.0])
        self.memory = KernelHistory(rule, None if reservoir.kernel.is_instant else kernel, start)

    def begin(self, h: float, times: Array) -> None:
        term, flow = self._reservoir.term, _at(self._reservoir.term.flow, times)
        if flow.min() < 0:
            raise term.flow.fault(f"it is negative at t = {times[flow.argmin()]:.6g}. Keep it at 0 or above.")
        self._h, self._due = h, int(np.searchsorted(self._sample_times, times[-1]))
        self._flushing = h * self._integrals * flow
        self._supplied = h * self._integrals @ (_at(term.rate, times) + flow * _at(term.feed, times))
        self._own, self._known = self.memory.derivative(h)

    def values(self, at: StageValues, past: KernelHistory) -> Array:
        known = self._known if past is self.memory else past.recalled(self._h, self._rule.points)
        return np.outer(self._own @ self._changes(at, past)[:, _STORE] + known[:, _STORE], self._shares)

    def linearise(self, at: StageValues, each_stage: bool) -> None:
        """The store is linear in the level."""

    def borrow(self, other: object, at: StageValues) -> None:
        """As `linearise`."""

    def couplings(self) -> Iterator[Coupling]:
        stages = self._reservoir.volume * self._own + self._own @ self._flushing
        yield Coupling(stages / self._body, self.row, self.row, self._mass, True)

    def accept(self, at: StageValues, change: Array) -> None:
        self.memory.push(self._h, self._stages(at))

    def state(self) -> Array:
        return self.memory.state()

    def restore(self, state: Array, last_step: float) -> None:
        self.memory.restore(state, last_step)

    def series(self, at: StageValues) -> Array:
        """The level and the amount withdrawn, at the step's start and at its stages `at`, as (times, 2)."""
        return np.vstack([self.memory.value, self._stages(at)])[:, [_LEVEL, _WITHDRAWN]]

    def _stages(self, at: StageValues) -> Array:
        return np.asarray(self.memory.value + self._changes(at, self.memory))

    def _changes(self, at: StageValues, past: KernelHistory) -> Array:
        """Those of the memory's entries since the step's start, as (stages, entries)."""
        volume, start = self._reservoir.volume, past.value
        level, sampled = start[_LEVEL], 0.0
        for sample in range(round(start[_SAMPLES]), self._due):
            drawn = float(self._reservoir.term.samples[sample].volume.node.value)
            sampled += drawn * level
            level += drawn / volume * (self._refills[sample] - level)
        levels = self._ties.levels(at.values[..., : self._shares.size])[:, self.row - self._ties.species]
        flushed = self._flushing @ levels
        found = np.empty((levels.size, start.size))
        found[:, _STORE] = volume * (levels - level) + (flushed - self._supplied)
        found[:, _LEVEL] = levels - start[_LEVEL]
        found[:, _WITHDRAWN] = sampled + flushed
        found[:, _SAMPLES] = self._due - start[_SAMPLES]
        return found


def _at(datum: Datum, times: Array) -> Array:
    return factors_at(datum, datum.node, times)
