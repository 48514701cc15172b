"""Collocation, as an engine."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.oscillation import Oscillation
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.threads import one_thread
from subdiffx.runtime.timings import Timings
from subdiffx.solver.algebra.pencil import initial_field
from subdiffx.solver.collocated import pilot, stored
from subdiffx.solver.collocated.checks import Checks, Verdict
from subdiffx.solver.collocated.features import Features
from subdiffx.solver.collocated.growth import Growth
from subdiffx.solver.collocated.march import March
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.pair import Discretisation, Purpose
from subdiffx.solver.collocated.readings import reported_fluxes
from subdiffx.solver.collocated.scales import Foresight, Scales
from subdiffx.solver.collocated.series_errors import SeriesErrors
from subdiffx.solver.collocated.stages.choice import stage_solver
from subdiffx.solver.collocated.step import Step
from subdiffx.solver.collocated.timeline import DataTimeline
from subdiffx.solver.collocated.tolerances import Tolerances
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
from subdiffx.solver.temporal.rows import chosen_rows, early_rows, finest_rows

NAME = "collocation"
_MOST_PASSES = 8  # which takes any tolerance down to rounding
_PASSES_FOR_SERIES = 3
_ROUGH_SERIES_EXCESS = 30.0  # with kinks or roots in u, each further digit may take three times the steps
# Across a jump of the data both degrees err alike, so their difference shows only part of a step's error.
# It then counts ten times, as what is missed at a jump in u does.
_ACROSS_A_JUMP = 10.0
_NEAR = 4  # steps of a given grid, after a jump, in which it is graded
_HIGH_CONTRAST = 1e11  # from here on, rounding leaves under five digits of a flux


class Collocated:
    """See `Engine`. It works in one of three ways.

    With a tolerance, every row is checked before it is reported. If one fails, the run starts again with
    shorter steps, and reports from that row on. A given grid is subdivided where the solution needs it.
    The steps of an earlier run's plan are taken as they are.
    """

    saves, stepped, steps = True, True, None
    adaptive, defers_initial = True, False
    _rows: Array  # the times that are reported
    _watched: Array  # those at which the tolerance holds
    _checks: Checks

    def __init__(self, discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> None:
        self._discrete, self._grid, self._options, self._timed = discrete, grid, method.petsc, timings.timed
        self._end, self._given_grid = horizon(grid), fixed_times(grid, NAME)
        self._tolerance = grid.tolerance or DEFAULT_TOLERANCE
        self._form = WeakForm(discrete, self._end)
        self._timeline, self._fluxes = DataTimeline(self._form), reported_fluxes(discrete, self._form)
        self._oscillation = Oscillation(discrete, self._form.flows)
        self._reported, self._passes = -1.0, 1
        self._warnings: list[str] = []

    @property
    def plan(self) -> Plan:
        march, switches = self._march, tuple(self._timeline.switches.tolist())
        return Plan(np.array(march.times), self._time_error(), NAME, switches, march.tolerances.degree)

    def start(
        self, times: Array, plan: Plan | None = None, *, only: bool = False, throughout: bool = False
    ) -> Array:
        self._plan, self._throughout = plan, throughout
        # The plan of a stopped run ends early, and `restore` follows.
        is_whole = plan is not None and plan.times[-1] >= self._end
        self._planned = _moved(plan, self._timeline.switches) if plan and is_whole else None
        self._place_rows(times, only)
        with self._timed("assembly"), one_thread():
            tolerances = self._prepare(self._first_tolerances())
        self._foresight = Foresight.none(len(self._form.names))
        if plan is None:
            self._run_pilot()
        self._begin(tolerances)
        return self._requested

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        rows, initial = self._rows if rows is None else rows, self._shared.initial
        self._rows, self._watched = np.union1d(self._rows, rows), np.union1d(self._watched, rows)
        species = len(self._form.species)
        if self._reported < 0:
            self._reported = 0.0
            if rows[0] == 0:
                readings = self._march.readouts[0].initial(initial)
                yield Batch(0, 0.0, rows[:1], readings, lambda t: initial[:species])
        while self._reported < self._end:
            with self._timed("stepping"), one_thread():
                step = self._next()
                readout, times = self._march.readouts[0], self._new(rows, step)
                readings = readout.at(times)
            knots = np.array([self._reported, step.span.stop])
            self._reported, count = step.span.stop, len(self._march.times) - 1
            if self._reported == self._end and self._checked:
                self._checks.conclude(self._march.scales)
            fields = partial(_fields, step, species)
            yield Batch(count, self._reported, times, readings, fields, readout.between_rows, knots)

    def state(self) -> EngineState:
        state = stored.saved(self._march, self._checks)
        state.record.update(passes=self._passes, warnings=self._warnings)
        state.arrays.update(conditions=self._form.conditions.state(), flows=self._oscillation.state())
        return state

    def restore(self, step: int, saved: EngineState) -> None:
        assert self._plan is not None
        self._planned, times = None, self._plan.times[: step + 1]
        if foresight := stored.foresight_of(saved.arrays):
            self._foresight = foresight
        else:
            self._run_pilot()
        self._begin(stored.tolerances_of(saved.record))
        stored.restore(self._march, self._checks, saved, times)
        self._form.conditions.restore(saved.arrays["conditions"])
        self._oscillation.restore(saved.arrays["flows"])
        self._passes, self._warnings = saved.record["passes"], saved.record["warnings"]
        self._reported = float(times[-1])

    def notes(self) -> list[str]:
        notes = [*self._timeline.notes(), *self._shared.solver.notes(), *self._checks.notes, *self._warnings]
        notes += self._oscillation.notes()
        if self._form.contrast > _HIGH_CONTRAST:
            notes.append(
                f"the diffusivity spans {self._form.contrast:.0e} on this mesh, so rounding may spoil the "
                "fluxes. Lower the largest one: beyond a ratio of 1e9 the results hardly depend on it."
            )
        return list(dict.fromkeys(notes))

    def summary(self) -> dict[str, Any]:
        march = self._march
        summary: dict[str, Any] = {
            "engine": NAME,
            "steps": len(march.times) - 1,
            "stepping": "mesh",
            "basis_size": 0,
            "degree_in_time": march.tolerances.degree,
        }
        if self._given_grid is not None:
            summary |= {"steps": self._given_grid.size - 1, "substeps": len(march.times) - 1}
        summary |= {"rejected_steps": march.rejections, "passes": self._passes}
        summary |= self._shared.solver.summary()
        if (error := self._time_error()) is not None:
            summary |= {"time_error": error, "tolerance": self._tolerance}
        return summary

    @property
    def _checked(self) -> bool:
        return self._given_grid is None and self._planned is None

    def _place_rows(self, requested: Array, only: bool) -> None:
        """Set the times on which steps land, and those at which the solution is reported."""
        self._stops = np.append(self._timeline.switches, self._end)
        if self._given_grid is not None:
            self._given_grid = np.unique(np.append(0, snapped(self._given_grid[1:], self._stops)))
            self._stops = np.union1d(self._stops, self._given_grid[1:])
        self._requested = snapped(requested, np.append(0, self._stops))
        self._rows = np.union1d([0, self._end], self._requested)
        self._vouched = self._rows[1:]  # where tails and series count
        if only:
            own = early_rows(self._end)[:1] if self._throughout else np.zeros(0)
        elif self._given_grid is None:
            own = np.union1d(chosen_rows(self._end), self._timeline.landmarks)
        else:
            own = self._given_grid
        own = snapped(snapped(own, self._stops), self._rows)
        self._rows = np.union1d(self._rows, own[np.diff(own, prepend=-1) > SAME_TIME * own])
        self._watched = self._rows
        if not only and self._given_grid is None:  # a run may add any of these, where a series bends
            possible = snapped(snapped(finest_rows(self._end), self._stops), self._rows)
            self._watched = np.union1d(self._rows, possible[possible > self._rows[1]])

    def _first_tolerances(self) -> Tolerances:
        """On a given grid of N steps, the error near t = 0 falls as N^−3, as that of BDF3–L2 does."""
        tolerances = Tolerances.first(self._tolerance, self._timeline.oscillatory)
        if self._timeline.has_moving_jump:
            tolerances = replace(tolerances, local=tolerances.local / _ACROSS_A_JUMP)
        if self._given_grid is not None:
            count = self._given_grid.size - 1
            tolerances = Tolerances.first(float(np.clip(1e-3 / count**3, LEAST_TOLERANCE, DEFAULT_TOLERANCE)))
            # Many steps are short ones, on which a high degree would be wasted.
            tolerances = replace(tolerances, degree=min(tolerances.degree, 6 if count <= 200 else 4))
        return (
            replace(tolerances, degree=self._plan.degree) if self._plan and self._plan.degree else tolerances
        )

    def _prepare(self, tolerances: Tolerances) -> Tolerances:
        """Make what all passes share. Returns the tolerances that suit its linear solver."""
        form, tdim = self._form, self._discrete.space.tdim
        norms = Norms(form.layout, form.assembler.mass, form.ties.owners)
        initial = np.array(
            [initial_field(self._discrete, k, one.loads.initial) for k, one in enumerate(form.species)]
        )
        levels = np.outer([reservoir.initial for reservoir in form.reservoirs], np.ones(form.layout.size))
        initial = np.vstack([initial, levels])
        solver = stage_solver(form, norms, tolerances.degree, tdim, self._options)
        growth = Growth(tdim, self._options, form.ties)
        self._shared = Discretisation(
            self._discrete, form, self._fluxes, self._timeline, Features(form), norms, solver, growth, initial
        )
        undershoot = self._tolerance if form.rough else 0.0
        series = SeriesErrors(self._discrete, self._vouched, self._timeline.jumps, undershoot)
        self._checks = Checks(self._shared, series, self._tolerance, explicit=bool(self._grid.tolerance))
        for flow in form.flows:
            if flow.steady:
                flow.look(StageValues(form.names, np.zeros(1), form.layout.ghosted(initial[None])))
        is_free = self._given_grid is None and not (self._plan and self._plan.degree)
        return tolerances.for_costly_solves() if form.linear and is_free and not solver.exact else tolerances

    def _run_pilot(self) -> None:
        with self._timed("stepping"), one_thread():
            self._foresight = pilot.foresight(
                self._shared, self._vouched, self._tolerance, self._checks.series
            )

    def _begin(self, tolerances: Tolerances) -> None:
        """Begin a pass."""
        shared = self._shared
        shared.solver.restart()
        scales = Scales(self._form, shared.norms, shared.initial, self._tolerance, self._foresight)
        self._march = March(
            shared, tolerances, scales, Purpose.CHECKED if self._checked else Purpose.UNCHECKED
        )
        self._checks.series.restart()

    def _next(self) -> Step:
        """The next step that goes beyond what was reported, once its rows have passed."""
        stop = self._end
        while True:
            march = self._march
            step = self._propose(min(stop, _after(self._stops, march.times[-1])))
            rows, stop = self._new(self._rows, step), self._end
            if self._checked:
                self._checks.series.observe(march.readouts[0], step.span, self._shared.initial)
            if self._checked and (checked := self._to_check(step)).size:
                requested = self._new(self._vouched, step)
                verdict = self._checks.judge(march, checked, requested)
                if verdict.series > 1 and requested[0] < step.span.stop:
                    stop = float(requested[0])  # a step is far more accurate at its end than within
                    continue
                if self._begins_again(verdict, step.span.stop):
                    continue
                self._checks.record(verdict, float(checked[-1]))
            march.accept()
            if step.span.stop <= self._reported:
                activity.report(f"Repeating up to t = {self._reported:.4g} with shorter steps")
                continue
            if rows.size:
                self._warnings = march.pair.warnings or self._warnings
                self._oscillation.look(march.solutions[0].solved.at.only(step.rule.degree - 1))
            return step

    def _propose(self, stop: float) -> Step:
        march = self._march
        t, local = march.times[-1], march.tolerances.local
        if self._planned is not None:
            return march.follow(_after(self._planned, t))
        if self._given_grid is not None:
            starts = np.append(0, self._timeline.jumps)
            last_jump = starts[np.searchsorted(starts, t, side="right") - 1]
            if np.ptp(np.searchsorted(self._given_grid, [last_jump, t])) > _NEAR:
                local = Tolerances.first(DEFAULT_TOLERANCE).local
        return march.propose(stop, self._watched, local, self._throughout)

    def _to_check(self, step: Step) -> Array:
        """The new rows that a step may have. If it will be read throughout, its middle and its end too."""
        span, rows = step.span, self._new(self._watched, step)
        if not self._throughout or span.fresh or span.start < self._rows[1]:
            return rows
        return np.union1d(rows, self._new(np.array([span.start + span.length / 2, span.stop]), step))

    def _begins_again(self, verdict: Verdict, t: float) -> bool:
        """Begin another pass, if rows up to t have failed and shorter steps may mend that."""
        excess = max(verdict.field, verdict.tail, verdict.series * self._pursues(verdict.series))
        if excess <= 1 or self._passes >= _MOST_PASSES:
            return False
        if tighter := self._march.tolerances.tighter(excess, far_to_go=t < 0.9 * self._end):
            self._passes += 1
            self._begin(tighter)
        return tighter is not None

    def _pursues(self, excess: float) -> bool:
        """Whether a series that misses by this factor is worth another pass. If not, a warning names it."""
        return self._passes < _PASSES_FOR_SERIES and (self._form.polynomial or excess < _ROUGH_SERIES_EXCESS)

    def _time_error(self) -> float | None:
        if not self._checked:
            return self._plan.error if self._plan and self._given_grid is None else None
        return self._checks.time_error(self._march.scales)

    def _new(self, times: Array, step: Step) -> Array:
        """Those of the sorted times that lie in the step, and have not been reported."""
        return times[slice(*np.searchsorted(times, [self._reported, step.span.stop], side="right"))]


def _fields(step: Step, species: int, t: float) -> Array:
    return np.asarray(step.at(np.array([t]))[0, :species])


def _after(times: Array, t: float) -> float:
    return float(times[np.searchsorted(times, t, side="right")])


def _moved(plan: Plan, switches: Array) -> Array:
    """The plan's times, stretched so that they follow these switches as they did their own."""
    times, end = plan.times, plan.times[-1]
    if len(plan.switches) == switches.size:
        times = np.interp(times, np.r_[0, plan.switches, end], np.r_[0, switches, end])
    return np.union1d(snapped(times, np.r_[0, switches, end]), switches)
