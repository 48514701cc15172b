"""The paper's method, as an engine. The package's docstring explains the method."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import terms
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import summed
from subdiffx.runtime.threads import one_thread
from subdiffx.runtime.timings import Timings
from subdiffx.solver.algebra.pencil import system_of
from subdiffx.solver.decomposed import notes, stored, tolerance
from subdiffx.solver.decomposed.decomposition import decomposition_for
from subdiffx.solver.decomposed.forcing import forcing_of
from subdiffx.solver.decomposed.readout import Readout, ReadoutFunctionals
from subdiffx.solver.decomposed.reduction import Galerkin, down_to_the_mesh, stiffest, transients, window_of
from subdiffx.solver.decomposed.trajectory import Trajectory
from subdiffx.solver.method import Method, series_depth
from subdiffx.solver.seam import Batch, EngineState, Plan, Readings
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, TimeGrid, fixed_times, horizon, snapped
from subdiffx.solver.temporal.rows import with_early_rows
from subdiffx.solver.temporal.steppers import Scheme

_SOONEST_FLUX = 1e-6  # of Tᵅ: the flux keeps eight digits of its usual size
_SAME_LOADS = 1e-8  # of their size: far above rounding, and far below what another expansion would change


class Decomposed:
    """See `Engine`."""

    adaptive, defers_initial = False, True

    def __init__(self, discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> None:
        self._tolerance, self._end = grid.tolerance, horizon(grid)
        self._fixed = fixed_times(grid, method.scheme)
        self._method, self._timed = method, timings.timed
        equation, space, cache = discrete.equations[0], discrete.space, discrete.cache
        assert equation.order is not None
        self._alpha, self._depth = equation.order, series_depth(method, equation.order)
        self._system = system = system_of(discrete, method.petsc)
        self._comm, self._mass, self._solver = space.comm, system.pencil.full_mass, system.pencil.solver
        self._earlier = self._solver.solves, self._solver.factorizations  # of runs that shared the cache

        self._functionals, self._fluxes = discrete.functionals[0], discrete.observed.fluxes
        self._columns = discrete.report.described
        self._facet_rows = self._functionals.facet_rows(equation)
        data = terms(space, equation, self._functionals.flux_facets)
        chooses = self._fixed is None and method.decomposition == "resummed"
        goal = (grid.tolerance or DEFAULT_TOLERANCE) if chooses else None
        self._forcing = forcing_of(data, space, len(self._fluxes), self._alpha, self._end, cache, goal)
        self._drops = method.tail == "drop"
        if self._drops and (self._fluxes or any(term.role == "value" for term in data)):
            reason = 'dropping suits neither boundary values other than 0 nor reported fluxes. Use "keep".'
            raise refusal("method.tail", "drop", reason)
        self._galerkin = Galerkin(system, self._alpha, self._forcing.profiles, method.modes or 0, cache)
        self._error: float | None = None
        self._notes: list[str] = []
        self._dropped: dict[str, float] = {}

    @property
    def saves(self) -> bool:
        return not self._forcing.separable  # steps in the basis cost less than the basis itself

    @property
    def stepped(self) -> bool:
        return self._trajectory.remainder.stepped

    @property
    def steps(self) -> int:
        return self._grid.size - 1

    @property
    def plan(self) -> Plan:
        return Plan(self._grid, self._error, str(self._method.scheme))

    def start(
        self, times: Array, plan: Plan | None = None, *, only: bool = False, throughout: bool = False
    ) -> Array:
        """With `only` the basis is smaller, and need not be accurate before the first of the times."""
        self._asked, self._only, self._throughout = times, only, throughout
        with self._timed("basis"):
            if (grid := self._fixed) is None:
                choice = plan or self._chosen()
                grid, self._error = choice.times, float(choice.error or 0)
            self._grid: Array = grid
            (self._trajectory,) = self._trajectories(grid)
            self._readout = self._readout_of(self._trajectory, grid)
            self._notes += self._rounding_notes()
            has_tail = self._alpha < 1 and not (only and plan) and self._forcing.fades
            self._tail = notes.TailCheck(grid, snapped(times, grid)) if has_tail else None
        return snapped(times, grid)

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        trajectory, remainder, readout = self._trajectory, self._trajectory.remainder, self._readout
        rows = self._rows(self._grid) if rows is None else rows
        field = trajectory.projected_field if self._drops else trajectory.field
        knots = (
            np.union1d(self._grid, transients(self._forcing, self._alpha, self._end))
            if self._throughout
            else self._grid
        )
        if remainder.step == 0 and rows[0] == 0:
            initial = self._initial_field
            yield Batch(0, 0.0, rows[:1], [readout.initial_readings(initial)], lambda t: initial[None])
        while remainder.step < self.steps:
            with self._timed("stepping"):
                begun = self._grid[remainder.step]
                readout.add(remainder.advance(remainder.batch))
                reached = float(self._grid[remainder.step])
                times = rows[slice(*np.searchsorted(rows, [begun, reached], side="right"))]
                series = readout.series(times, projected=self._drops)
                if not np.isfinite(series).all():
                    raise SolveError(
                        f"the solution is not finite after t = {begun:.6g}. Check the data's size."
                    )
                self._watch(begun, reached)
            yield Batch(
                remainder.step,
                reached,
                times,
                [readout.readings(series)],
                fields=lambda t: field(t)[None],
                read=self._read,
                knots=knots[np.searchsorted(knots, begun) : np.searchsorted(knots, reached, side="right")],
            )

    def notes(self) -> list[str]:
        found = [*self._solver.notes, *self._notes, *self._forcing.notes()]
        if self._method.scheme == "bdf3-l2" and self._method.decomposition == "none":
            found.append('decomposition = "none" converges slowly, and is meant for comparisons only.')
        if self._fixed is not None:
            found += notes.grid_notes(self._forcing, self._fixed)
        if self._dropped:
            found.append(f'tail = "drop" left out {self._dropped["at_end"]:.2g} of the final norm.')
        return list(dict.fromkeys(found))

    def state(self) -> EngineState:
        """The steppers' states only make sense beside the same known part and tests, which go with them."""
        remainder, tests = self._trajectory.remainder, self._readout.tests
        state = {f"field/{name}": array for name, array in remainder.state().items()} | self._readout.state()
        state |= {stored.TAIL: self._tail.norms} if self._tail else {}
        state |= {stored.KNOWN: self._known_loads(remainder.step)} | (
            {stored.TESTS: tests} if len(tests) else {}
        )
        return EngineState(stored.checked(state))

    def restore(self, step: int, saved: EngineState) -> None:
        def largest(values: Array) -> float:
            return float(self._comm.allreduce(abs(values).max(initial=0), MPI.MAX))

        state = saved.arrays
        then, now = state[stored.KNOWN], self._known_loads(step)
        if any(largest(a - b) > _SAME_LOADS * largest(b) for a, b in zip(then, now, strict=True)):
            raise InputError(
                "the checkpoint took another part of the data in closed form than this run does. "
                "Continue it with the installation that wrote it, or start again with --overwrite."
            )
        self._trajectory.remainder.restore(step, stored.within("field", state))
        if self._tail and np.shape(state.get(stored.TAIL, ())) == self._tail.norms.shape:
            self._tail.norms[:] = state[stored.TAIL]
        if stored.TESTS in state:
            self._readout = self._readout_of(self._trajectory, self._grid, state[stored.TESTS])
        elif self._fluxes:  # a checkpoint of format 1
            tests = [self._mass.lift(share) for share in self._functionals.fixed_shares]
            self._readout = self._readout_of(self._trajectory, self._grid, np.array(tests))
        self._readout.restore(step, state)

    def summary(self) -> dict[str, Any]:
        reduction, decomposition = self._trajectory.reduction, self._trajectory.decomposition
        summary: dict[str, Any] = {
            "engine": str(self._method.scheme),
            "steps": self.steps,
            "stepping": "mesh" if self.saves else "basis" if self.stepped else "none",
            "basis_size": reduction.basis.eigenvalues.size,
            "linear_solver": self._solver.kind,
            "solves": self._solver.solves - self._earlier[0],
            "factorizations": self._solver.factorizations - self._earlier[1],
        }
        if self._error is not None:
            summary |= {"time_error": self._error, "tolerance": self._tolerance or DEFAULT_TOLERANCE}
        if self._method.decomposition == "series":
            finite = int(decomposition.finite.sum())
            summary |= {"modes": reduction.projected, "finite_series_modes": finite, "depth": self._depth}
        return summary | ({"dropped": self._dropped} if self._dropped else {})

    def _read(self, times: Array) -> list[Readings]:
        """A time w after a start, a flux is a change of content over wᵅ. Too soon, that is rounding.

        Nothing can be told sooner than the basis was built for.
        """
        series, starts = self._readout.series(times, projected=self._drops), self._forcing.starts
        waits = times - starts[np.searchsorted(starts, times) - 1]
        soonest = min(1 / stiffest(self._system), _SOONEST_FLUX * self._end**self._alpha)
        series[np.ix_(waits**self._alpha < soonest, self._readout.is_flux)] = np.nan
        if not self._throughout:
            series[waits < self._shortest_wait] = np.nan
        return [self._readout.readings(series)]

    def _watch(self, begun: float, reached: float) -> None:
        """Gather what the warnings need from the latest batch."""
        trajectory, grid = self._trajectory, self._grid
        if self._drops:
            if begun == 0:
                self._dropped["at_first_step"] = trajectory.outside(grid[1])
            self._dropped["at_end"] = trajectory.outside(reached)
        if self._tail:
            self._tail.follow(trajectory, grid[(grid >= begun) & (grid <= reached)])
        if trajectory.remainder.step == self.steps:
            self._notes += self._tail_notes()
            self._notes += notes.drift_notes(self._system, self._forcing, trajectory, self._alpha, reached)

    def _rows(self, grid: Array) -> Array:
        """The times to report at."""
        rows = np.union1d(grid, snapped(self._asked, grid))
        return with_early_rows(rows) if self._fixed is None and not self._only else rows

    def _trajectories(self, grid: Array, *coarser: Array) -> list[Trajectory]:
        """One for each grid, on a basis that suits the first."""
        forcing, alpha, end = self._forcing, self._alpha, self._end
        wanted = np.union1d([0, end], self._asked) if self._only else self._rows(grid)
        window = window_of(forcing, wanted, grid)
        if self._throughout:
            window = down_to_the_mesh(window, self._system, alpha)
        self._shortest_wait = window.first
        reduction = self._galerkin.reduced(window, tolerance.basis_tolerance(self._tolerance))
        decomposition = decomposition_for(self._method, alpha, end, reduction, forcing)
        schemes = [Scheme(self._method.scheme, alpha, times) for times in (grid, *coarser)]
        return [Trajectory(scheme, self._system, forcing, reduction, decomposition) for scheme in schemes]

    def _places(self) -> dict[str, int]:
        """Those of the probes, means, fluxes and inflows among the columns of `Readout.series`."""
        layout = [
            *self._functionals.names,
            *((kind, part) for kind in ("flux", "inflow") for part in self._fluxes),
        ]
        return {
            column.name: layout.index((column.kind, column.part))
            for column in self._columns
            if column.part is not None
        }

    def _chosen(self) -> Plan:
        stepped = bool(self._forcing.signals) or self._method.decomposition != "resummed"
        watched = tolerance.Watched(
            self._places(), np.union1d(self._asked[self._asked > 0], self._end), self._readout_of
        )
        search = tolerance.GridSearch(self._trajectories, self._forcing, self._alpha, self._end, watched)
        choice = search.choice(self._tolerance or DEFAULT_TOLERANCE) if stepped else search.closed_form()
        self._notes += tolerance.shortfall(choice, self._tolerance, self._forcing)
        # The field's error beside its variation is the larger one.
        return Plan(choice.times, choice.of_variations.get(tolerance.FIELD, choice.error))

    def _tests(self, trajectory: Trajectory) -> Array:
        """For each flux a ψ. Modes that take the finite series have no ∂ᵅ of their own, and are taken out."""
        shares = np.reshape(self._functionals.fixed_shares, (len(self._fluxes), self._system.size))
        if not self._comm.allreduce(shares.any(), MPI.LOR):
            return shares
        tests = self._galerkin.extended("tests", shares, np.zeros_like(shares))
        basis, finite = trajectory.reduction.basis, trajectory.decomposition.finite
        if self._method.scheme == "l2" or not finite.any():
            return tests
        parts = self._system.pencil.inner(np.array([self._mass(test) for test in tests]), basis.vectors)
        return tests - basis.field((parts @ basis.rotation * finite).T)

    def _readout_of(self, trajectory: Trajectory, grid: Array, tests: Array | None = None) -> Readout:
        tests = self._tests(trajectory) if tests is None else tests
        readings = ReadoutFunctionals(self._system, self._functionals.rows, tests, self._facet_rows)
        scheme = Scheme(self._method.scheme, self._alpha, grid)
        return Readout(scheme, readings, self._forcing.profiles, trajectory)

    def _tail_notes(self) -> list[str]:
        def on_grid(grid: Array) -> Trajectory:
            parts = self._forcing, self._trajectory.reduction, self._trajectory.decomposition
            return Trajectory(Scheme(self._method.scheme, self._alpha, grid), self._system, *parts)

        unknowns = self._system.pencil.free_size if self.saves else 0
        return self._tail.notes(on_grid, unknowns) if self._tail else []

    def _rounding_notes(self) -> list[str]:
        basis, rate = self._trajectory.reduction.basis, self._end**-self._alpha
        volume, *totals = summed(
            self._comm, np.append(self._functionals.row("mass").sum(), -self._facet_rows.sum(axis=1))
        )
        conductances = {name: total / volume for name, total in zip(self._fluxes, totals, strict=True)}
        found = notes.stiffness_notes(self._system, basis, rate)
        return found + notes.transfer_notes(self._system, basis, rate, conductances)

    def _known_loads(self, step: int) -> Array:
        """Those of the known terms after the first step and after this one, as (2, owned nodes)."""
        factors, profiles = self._forcing.known(self._grid[[1, step]]), self._forcing.profiles
        factors[:, -1] = 0  # the initial data could outweigh the others
        values = None if profiles.values is None else factors @ profiles.values
        loads = self._system.lifted(factors @ profiles.load, values)[0]
        loads[:, self._mass.fixed] = 0
        return loads

    @cached_property
    def _initial_field(self) -> Array:
        """The L² projection of the initial data. The boundary values hold only after t = 0."""
        with one_thread():
            return self._mass.project(self._forcing.profiles.load[-1])
