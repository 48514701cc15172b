"""Collocation, as an engine."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.threads import one_thread
from subdiffx.runtime.timings import Timings
from subdiffx.solver.algebra.pencil import mass_of
from subdiffx.solver.collocated.estimate import estimate, first_aim, for_costly_solves, tighter
from subdiffx.solver.collocated.events import Events
from subdiffx.solver.collocated.growth import Growth
from subdiffx.solver.collocated.march import Aim, March, Parts
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.oscillation import Oscillation
from subdiffx.solver.collocated.readings import StepReadout
from subdiffx.solver.collocated.stages.choice import stage_solver
from subdiffx.solver.collocated.step import Step
from subdiffx.solver.method import Method
from subdiffx.solver.seam import Batch, EngineState, Plan
from subdiffx.solver.temporal.grid import (
    DEFAULT_TOLERANCE,
    LEAST_TOLERANCE,
    SAME_TIME,
    TimeGrid,
    fixed_times,
    horizon,
    snapped,
)
from subdiffx.solver.temporal.rows import chosen_rows

NAME = "collocation"
_MOST_PASSES = 8
_AT_A_JUMP = 1e-9  # beside the time: steps this short have run into a switch that was not known
_NEAR = 4  # steps of a given grid, after a jump, in which it is graded


class Collocated:
    """See `Engine`.

    With a tolerance, every row is checked before it is reported. If one fails, the run starts again with
    shorter steps, and reports from that row on. A given grid is subdivided where the solution needs it.
    """

    saves, stepped, steps = True, True, None
    adaptive, defers_initial = True, False

    def __init__(self, discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> None:
        self._discrete, self._grid, self._options, self._timed = discrete, grid, method.petsc, timings.timed
        self._end, self._fixed = horizon(grid), fixed_times(grid, NAME)
        self._tolerance = grid.tolerance or DEFAULT_TOLERANCE
        self._form = WeakForm(discrete, self._end)
        self._events, self._readings = Events(self._form), StepReadout(discrete, self._form)
        self._oscillation = Oscillation(discrete, self._form.flows)
        self._errors = np.zeros(len(self._form.names))  # the largest at any row reported
        self._reported, self._passes, self._improves = -1.0, 1, True
        self._notes: list[str] = []
        self._warnings: list[str] = []

    @property
    def plan(self) -> Plan:
        march, switches = self._march, tuple(self._events.switches.tolist())
        return Plan(np.array(march.times), self._time_error(), NAME, switches, march.aim.degree)

    def start(
        self, times: Array, plan: Plan | None = None, *, only: bool = False, throughout: bool = False
    ) -> Array:
        form, events, space = self._form, self._events, self._discrete.space
        self._given = plan
        self._held = _moved(plan, events.switches) if plan and plan.times[-1] >= self._end else None
        self._stops = np.append(events.switches, self._end)
        if self._fixed is not None:
            self._fixed = np.unique(np.append(0, snapped(self._fixed[1:], self._stops)))
            self._stops = np.union1d(self._stops, self._fixed[1:])
        self._requested = times = snapped(times, np.append(0, self._stops))
        self._rows = np.union1d([0, self._end], times)
        if not only:
            own = np.union1d(chosen_rows(self._end), events.landmarks) if self._fixed is None else self._fixed
            own = snapped(snapped(own, self._stops), self._rows)
            self._rows = np.union1d(self._rows, own[np.diff(own, prepend=-1) > SAME_TIME * own])
        aim = self._first_aim()
        aim = replace(aim, degree=plan.degree) if plan and plan.degree else aim
        with self._timed("assembly"), one_thread():
            mass, norms = mass_of(self._discrete), Norms(form.layout, form.assembler.mass)
            initial = np.array([mass.project(balance.loads.initial) for balance in form.species])
            solver = stage_solver(form, norms, aim.degree, space.tdim, self._options)
            if form.linear and self._fixed is None and not (solver.exact or (plan and plan.degree)):
                aim = for_costly_solves(aim)
            self._parts = Parts(form, events, norms, solver, Growth(space.tdim, self._options), initial)
            self._begin(aim)
            for flow in (flow for flow in form.flows if flow.steady):
                flow.look(StageValues(form.names, np.zeros(1), form.layout.ghosted(initial[None])))
        return times

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        rows, initial = self._rows if rows is None else rows, self._parts.initial
        self._rows = np.union1d(self._rows, rows)
        if self._reported < 0:
            self._reported = 0.0
            if rows[0] == 0:
                yield Batch(0, 0.0, rows[:1], self._readings.initial(initial), lambda t: initial)
        while self._reported < self._end:
            with self._timed("stepping"), one_thread():
                step = self._next()
                times = self._new(rows, step)
                series = self._readings.at(times)
            knots = np.array([self._reported, step.span.stop])
            self._reported, count = step.span.stop, len(self._march.times) - 1
            yield Batch(
                count,
                self._reported,
                times,
                series,
                lambda t, s=step: s.at(np.array([t]))[0],
                self._readings.at,
                knots,
            )  # type: ignore[misc]

    def state(self) -> EngineState:
        numbers, arrays = self._march.state()
        numbers |= {"aim": asdict(self._march.aim), "passes": self._passes, "improves": self._improves}
        numbers |= {"notes": self._notes, "warnings": self._warnings}
        arrays = {
            **arrays,
            **self._readings.state(),
            "errors": self._errors,
            "conditions": self._form.conditions.state(),
            "flows": self._oscillation.state(),
        }
        return EngineState(arrays, numbers)

    def restore(self, step: int, saved: EngineState) -> None:
        assert self._given is not None
        state, numbers = saved.arrays, saved.record
        self._held, times = None, self._given.times[: step + 1]
        self._begin(Aim(**numbers["aim"]))
        self._march.restore(times, numbers, state)
        self._readings.restore(state, numbers["control"]["last_step"])
        self._form.conditions.restore(state["conditions"])
        self._oscillation.restore(state["flows"])
        self._passes, self._improves = numbers["passes"], numbers["improves"]
        self._notes, self._warnings = numbers["notes"], numbers["warnings"]
        self._errors, self._reported = state["errors"], float(times[-1])

    def notes(self) -> list[str]:
        notes = [*self._events.notes(), *self._parts.solver.notes(), *self._notes, *self._warnings]
        notes += self._oscillation.notes()
        if self._form.contrast > 1e11:
            notes.append(
                f"the diffusivity spans {self._form.contrast:.0e} on this mesh, so rounding may spoil the "
                "fluxes. Lower the largest one: beyond a ratio of 1e9 the results hardly depend on it."
            )
        if (
            self._checked
            and self._reported == self._end
            and (error := self._time_error() or 0) > self._tolerance
        ):
            notes.append(
                f"the tolerance of {self._tolerance:g} was not met: the time error is about {error:.1e}."
            )
        return list(dict.fromkeys(notes))

    def summary(self) -> dict[str, Any]:
        march = self._march
        summary: dict[str, Any] = {
            "engine": NAME,
            "steps": len(march.times) - 1,
            "stepping": "mesh",
            "basis_size": 0,
            "degree_in_time": march.aim.degree,
        }
        if self._fixed is not None:
            summary |= {"steps": self._fixed.size - 1, "substeps": len(march.times) - 1}
        summary |= {
            "rejected_steps": march.rejections,
            "passes": self._passes,
            **self._parts.solver.summary(),
        }
        if (error := self._time_error()) is not None:
            summary |= {"time_error": error, "tolerance": self._tolerance}
        return summary

    @property
    def _checked(self) -> bool:
        return self._fixed is None and self._held is None

    def _first_aim(self) -> Aim:
        """On a given grid, the error near t = 0 falls as that of a third-order scheme would."""
        if self._fixed is None:
            return first_aim(self._tolerance, self._events.lively)
        count = self._fixed.size - 1
        aim = first_aim(float(np.clip(1e-3 / count**3, LEAST_TOLERANCE, DEFAULT_TOLERANCE)))
        return replace(aim, degree=min(aim.degree, 6 if count <= 200 else 4), caution=True)

    def _begin(self, aim: Aim) -> None:
        self._march = March(self._parts, aim, self._checked)
        self._readings.restart(self._march.tracks[0].rule, aim.kernel)

    def _next(self) -> Step:
        """The next step that goes beyond what was reported, once its rows have passed."""
        while True:
            step = self._advance()
            solved = self._march.tracks[0].solved
            self._readings.follow(step, solved)
            if step.span.stop <= self._reported:
                activity.report(f"Repeating up to t = {self._reported:.4g} with shorter steps")
            elif (rows := self._new(self._rows, step)).size == 0:
                return step
            elif not self._checked or self._passes_at(rows, step):
                self._warnings = self._march.warnings or self._warnings
                self._oscillation.look(solved.at.only(step.rule.degree - 1))
                return step

    def _advance(self) -> Step:
        march = self._march
        t, local = march.times[-1], march.aim.local
        if self._held is not None:
            return march.follow(_after(self._held, t))
        if self._fixed is not None:
            starts = np.append(0, self._events.jumps)
            since = np.searchsorted(self._fixed, [starts[np.searchsorted(starts, t, side="right") - 1], t])
            local = local if since[1] - since[0] <= _NEAR else first_aim(DEFAULT_TOLERANCE).local
        return march.advance(_after(self._stops, t), self._rows, local)

    def _passes_at(self, rows: Array, step: Step) -> bool:
        """Whether these rows may be reported. If not, another pass has been begun."""
        march, t = self._march, step.span.stop
        requested = self._new(self._requested, step)
        found = estimate(march, self._parts.norms, rows, requested, self._events.singularity)
        march.peaks = np.maximum(march.peaks, found.sizes)
        error = float((found.errors / np.maximum(march.sizes(t), 1e-300)).max())
        tail = found.tail if self._events.still_to_grow(t) == 1 else 0.0
        if step.span.length < _AT_A_JUMP * t and not requested.size:
            error = 0.0  # it still counts at the end, beside the whole run's peak
        if (excess := max(error / self._tolerance, tail)) > 1 and self._improves:
            aim = tighter(march.aim, excess, t < 0.9 * self._end)
            if aim and self._passes < _MOST_PASSES:
                self._passes += 1
                self._begin(aim)
                return False
            self._improves = False
        if error > self._tolerance and (self._grid.tolerance or error > 0.01):
            raise SolveError(
                f"time.tolerance = {self._tolerance:g} cannot be met: the time error is about {error:.1e} at "
                f"t = {rows[-1]:.6g}, and shorter steps do not help. The model amplifies errors, even "
                "those of rounding. Raise the tolerance, or end sooner."
            )
        if tail > 1 and not self._notes:
            self._notes.append(f"from t = {requested[0]:.4g} on, the tail is too small to be right to 1 %.")
        self._errors = np.maximum(self._errors, found.errors)
        return True

    def _time_error(self) -> float | None:
        if not self._checked:
            return self._given.error if self._given and self._fixed is None else None
        return float((self._errors / np.maximum(self._march.peaks, 1e-300)).max())

    def _new(self, times: Array, step: Step) -> Array:
        """Those of the sorted times that lie in the step, and have not been reported."""
        return times[slice(*np.searchsorted(times, [self._reported, step.span.stop], side="right"))]


def _after(times: Array, t: float) -> float:
    return float(times[np.searchsorted(times, t, side="right")])


def _moved(plan: Plan, switches: Array) -> Array:
    """The plan's times, stretched so that they follow these switches as they did their own."""
    times, end = plan.times, plan.times[-1]
    if len(plan.switches) == switches.size:
        times = np.interp(times, np.r_[0, plan.switches, end], np.r_[0, switches, end])
    return np.union1d(snapped(times, np.r_[0, switches, end]), switches)
