"""The inversion of a linear model's Laplace transform, as an engine."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from subdiffx.expressions.polylines import PROBES
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.linear import LinearModel, without_matrices
from subdiffx.forms.general.oscillation import Oscillation
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.forms.loads import LoadTerm
from subdiffx.inspection import Survey
from subdiffx.inspection.landmarks import landmarks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import greatest
from subdiffx.runtime.threads import one_thread
from subdiffx.runtime.timings import Timings
from subdiffx.solver.algebra.pencil import initial_field
from subdiffx.solver.inverted.accuracy import Looks
from subdiffx.solver.inverted.bounds import oscillation_height
from subdiffx.solver.inverted.data import FINEST_DATA, LinearData
from subdiffx.solver.inverted.derivatives import nearby_responses
from subdiffx.solver.inverted.knots import Departures, knots_of, waits_after
from subdiffx.solver.inverted.responses import TermResponses
from subdiffx.solver.inverted.samples import inverse_of
from subdiffx.solver.inverted.search import InversionSearch
from subdiffx.solver.linearised import STEP
from subdiffx.solver.method import LINEAR, Method, serves_a_study
from subdiffx.solver.seam import Batch, Declined, Engine, EngineState, Plan, Readings
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, SAME_TIME, TimeGrid, horizon, snapped
from subdiffx.solver.temporal.rational import WAIT, BromwichLine
from subdiffx.solver.temporal.rows import chosen_rows
from subdiffx.solver.transfer.channels import node_weights
from subdiffx.solver.transfer.function import ModelTransfer
from subdiffx.solver.transfer.growth import growth_rate
from subdiffx.solver.transfer.inputs import feeding
from subdiffx.solver.transfer.tangent import Tangents

_MARGIN = 2.0  # of the line to the right of all poles, times the end. Errors grow by its exponential
_FIRST_FIT = 3e-3  # of the tolerance: the misfit that the first samples aim at, which mostly does
_AFTER_A_JUMP = 1e-3  # of its time: the nearest to it that a run adds a row
_EARLIEST = 1e-30  # of the end: no series is followed to earlier times
_ROOM_FOR_TAILS = 10.0  # with better data a tail may prove lower, which would cost one more solve
_MOST_LOOKS_AT_FLOW = 12  # fields that are searched for wiggles


class Inverted:
    """See `Engine`. Creating it or starting it raises `Declined` if it cannot meet the tolerance.

    A run with a plan starts from the samples and the basis that the cache has of the run before.
    """

    saves, stepped, steps = False, False, None
    adaptive, defers_initial = False, False

    def __init__(self, discrete: Discrete, grid: TimeGrid, method: Method, timings: Timings) -> None:
        self._discrete, self._method, self._timed = discrete, method, timings.timed
        self._end, self._tolerance = horizon(grid), grid.tolerance or DEFAULT_TOLERANCE
        self._form = form = WeakForm(discrete, self._end)
        if reason := without_matrices(form):
            raise Declined(reason)
        self._model = model = LinearModel(discrete, form)
        for equation, kernel in zip(discrete.equations, model.own_kernels, strict=True):
            if model.fluxes and kernel is None and equation.has_inflows:
                raise Declined(f"{equation.key}.tempering is not one number, and inflows are asked for")
        self._oscillation = Oscillation(discrete, form.flows)
        self._reported, self._excess_of_data = -1.0, 0.0
        self._departures: Departures | None = None
        self._follows = False  # whether another engine has given it its results

    @property
    def plan(self) -> Plan:
        """A value may change a basis. So that gets a longer step, beside which its error is small."""
        step = float(np.sqrt(self._tolerance)) / 3 if self._transfer.basis else STEP
        return Plan(np.array([0, self._end]), self._error, LINEAR, difference_step=step)

    def start(
        self, times: Array, plan: Plan | None = None, *, only: bool = False, throughout: bool = False
    ) -> Array:
        if self._follows:
            return self._requested
        # A run with a plan approximates the data as the run before did, so that its results are smooth.
        kept: list[float] = self._discrete.cache.get("data tolerance", (self._end, self._tolerance), list)
        tolerance = kept[0] if plan and kept else self._tolerance
        while True:
            moved = self._solve(times, plan, tolerance, only, throughout)
            if self._excess_of_data <= 1 or tolerance <= FINEST_DATA:
                break
            tolerance = max(tolerance / (_ROOM_FOR_TAILS * self._excess_of_data), FINEST_DATA)
        kept[:] = [tolerance]
        if self._looks_at_flow:
            with self._timed("stepping"), one_thread():
                self._look_at_flows(self._rows[:1])
        return moved

    def linearise(self, others: Sequence[Engine]) -> list[bool]:
        """See `Linearised`."""
        transfer, served = self._transfer, [False] * len(others)
        nearby: dict[int, Inverted] = {}
        with self._timed("stepping"), one_thread():
            for index, other in enumerate(others):
                placed = getattr(other, "placed_beside", None)
                if found := placed and placed(self):
                    nearby[index] = found
            if not nearby:
                return served
            tangents = Tangents(transfer, self._inverse.sampled, [one._transfer for one in nearby.values()])
            terms, search = self._inverse.terms, self._search
            responses = nearby_responses(tangents, terms, search.looks, search.allowed, self._tolerance)
            for (index, one), sampled in zip(nearby.items(), responses or (), strict=bool(responses)):
                same = one._data.courses == terms.courses
                own = terms if same else TermResponses(terms.line, one._data.courses)
                one._inverse = inverse_of(one._data, own, sampled, one._transfer.channels)
                one._error = self._error
                one._rows, one._requested, one._follows = self._rows, self._requested, True
                one._between = one._looks_at_flow = False
                served[index] = True
        return served

    def placed_beside(self, other: "Inverted") -> "Inverted | None":
        """Itself with its inputs ready, if they differ little from those of an engine that has started."""
        try:
            self._separate(other._of_data)
        except Declined:
            return None
        self._connect(other._transfer.typical, beside=other._transfer)
        return self if Tangents.serves(other._transfer, self._transfer) else None

    def _separate(self, tolerance: float) -> None:
        """Find the initial field, its background, and the inputs for this tolerance."""
        discrete, model = self._discrete, self._model
        self._initial, self._of_data = self._projected_initial(), tolerance
        high, low = greatest(
            model.comm, np.array([self._initial, -self._initial]).max(axis=2, initial=-np.inf)
        )
        for one in self._form.reservoirs:
            high[one.species], low[one.species] = (
                max(high[one.species], one.initial),
                max(low[one.species], -one.initial),
            )
        self._background = np.clip(0, -low, high)
        weights = node_weights(discrete, model)
        self._data = LinearData(model, weights, self._background, tolerance, discrete.cache)

    def _connect(self, typical: float, reuse: bool = False, beside: ModelTransfer | None = None) -> None:
        """Set up the transfer function, and read the background and the initial field."""
        model = self._model
        self._transfer = ModelTransfer(
            self._discrete, model, self._data.profiles, self._method.petsc, typical, reuse, beside
        )
        channels, constant = self._transfer.channels, np.outer(self._background, np.ones(model.layout.size))
        both = np.array([constant, self._initial - constant]).reshape(2, model.fixed.size)
        self._offsets, start = channels.of_fields(both)[0]
        self._offsets[channels.fluxes] = start[channels.fluxes] = 0
        for reservoir, place in zip(self._form.reservoirs, model.reservoir_series[0], strict=True):
            self._offsets[place] = self._background[reservoir.species]
            start[place] = reservoir.initial - self._offsets[place]
        self._at_start = start[None]

    def _solve(self, times: Array, plan: Plan | None, of_data: float, only: bool, throughout: bool) -> Array:
        """As `start`, with the data approximated for the tolerance `of_data`."""
        with self._timed("assembly"), one_thread():
            self._separate(of_data)
        data, end = self._data, self._end
        stops = np.concatenate([[0], data.switches, [end]])
        self._requested = times = snapped(times, stops)
        self._rows = np.union1d([0, end], times)
        if not only:
            own = np.union1d(chosen_rows(end), landmarks(self._surveys(), [data.sample_times]))
            own = snapped(snapped(own, stops), self._rows)
            self._rows = np.union1d(self._rows, own[np.diff(own, prepend=-1) > SAME_TIME * own])
        self._between, self._looks_at_flow = (
            throughout or not only,
            not (only and serves_a_study(self._method)),
        )
        self._wait = min(data.shortest_wait(np.union1d(self._rows[1:], data.sample_times)), end * PROBES[1])
        if throughout:
            self._wait = min(self._wait, self._time_of_the_mesh())
        elif not only and data.jumps.size > 1:
            self._wait = min(self._wait, _AFTER_A_JUMP * data.jumps[1])
        with self._timed("stepping"), one_thread():
            self._invert(times[times > 0], plan, throughout)
        return times

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        rows = self._rows if rows is None else rows
        if self._reported < 0:
            self._reported = 0.0
            if rows[0] == 0:
                parts = self._model.fluxes
                readings = [
                    Readings.at_start(found.functionals, parts) for found in self._readings(self._at_start)
                ]
                yield Batch(0, 0.0, rows[:1], readings, lambda t: self._initial)
        if self._reported < self._end:
            self._reported, later = self._end, rows[rows > 0]
            with self._timed("stepping"), one_thread():
                readings, knots = self._read(later, of_rows=True), np.array([0, self._end])
                if self._between:
                    knots = knots_of(
                        self._inverse, self._transfer.channels, self._data, self._rows, self._wait
                    )
                if self._looks_at_flow:
                    self._look_at_flows(
                        np.union1d(later[:: 1 + later.size // _MOST_LOOKS_AT_FLOW], self._end)
                    )
            yield Batch(1, self._end, later, readings, self._fields, self._read, knots)

    def state(self) -> EngineState:
        return EngineState({})

    def restore(self, step: int, saved: EngineState) -> None:
        raise LookupError("an inversion has no steps to go on from")

    def notes(self) -> list[str]:
        started = [*self._data.notes(), *self._transfer.notes()] if hasattr(self, "_transfer") else []
        return list(dict.fromkeys([*started, *self._oscillation.notes()]))

    def summary(self) -> dict[str, Any]:
        return {
            "engine": LINEAR,
            "steps": 0,
            "stepping": "none",
            "degree_in_time": 0,
            "rejected_steps": 0,
            "passes": 1,
            **self._transfer.summary(),
            "samples": self._inverse.terms.line.points.size,
            "time_error": self._error,
            "tolerance": self._tolerance,
        }

    def _invert(self, requested: Array, plan: Plan | None, throughout: bool) -> None:
        discrete, data, end = self._discrete, self._data, self._end
        kept: list[TermResponses] = discrete.cache.get("term responses", end, list)
        earlier = kept[0] if plan and kept else None
        frozen = bool(earlier and plan and plan.frozen)
        line = earlier.line if earlier and frozen else self._first_line(earlier.line if earlier else None)
        same = earlier and line is earlier.line and earlier.courses == data.courses
        terms = earlier if earlier and same else TermResponses(line, data.courses)

        # The modes that matter after a wait τ have rates near 1/τ. The factor 3 is empirical.
        typical = line.abscissa + 3 / np.sqrt(max(self._wait, 1e-4 * end) * end)
        self._connect(typical, reuse=bool(earlier))
        transfer, channels, start = self._transfer, self._transfer.channels, self._at_start[0].copy()
        if frozen and transfer.inherits and not transfer.same_space:
            transfer.restart()  # for a difference quotient, the basis has to follow the change
        if frozen and (transfer.basis is None or transfer.same_space):
            assert plan is not None
            self._inverse, self._error = (
                inverse_of(data, terms, transfer.at(line.points), channels),
                plan.error,
            )
            return
        if any(point.amount for equation in discrete.equations for point in equation.points):
            start[channels.fields] = 0  # the norm of a point release is that of the mesh
        looks = self._looks(requested, start, throughout)
        self._search = search = InversionSearch(
            transfer, data, terms, looks, self._tolerance, not serves_a_study(self._method)
        )
        self._inverse, self._error = search.inverse, search.error
        self._excess_of_data = search.excess_of_data
        if throughout:
            errors = search.errors[: channels.fluxes.start]
            growth = line.abscissa - _MARGIN / end
            self._departures = Departures(search.inverse, looks, errors, growth, data.switches)
        kept[:] = [search.inverse.terms]

    def _first_line(self, earlier: BromwichLine | None) -> BromwichLine:
        """An `earlier` one if it still lies to the right of the poles, and reaches high enough."""
        scale = _MARGIN / self._end
        abscissa = growth_rate(self._model, self._end) + scale
        height = oscillation_height(self._model, self._wait)
        if earlier and abs(earlier.abscissa - abscissa) <= scale / 3 and earlier.height >= height:
            return earlier
        height = 2 * height if earlier else height  # room for the trials to come
        return BromwichLine.up_to(abscissa, scale, height, _FIRST_FIT * self._tolerance)

    def _looks(self, requested: Array, initial: Array, throughout: bool) -> Looks:
        data, even = self._data, self._end * PROBES
        rows = np.union1d(self._rows[1:], data.sample_times)  # a sample passes its error on
        after_jumps = waits_after(data.jumps, self._wait, self._end, most=8)
        if not throughout:
            after_jumps = after_jumps[
                (after_jumps >= rows[0]) & (data.waits(after_jumps) >= _AFTER_A_JUMP * after_jumps)
            ]
        others = np.union1d(even, after_jumps)
        times = np.union1d(rows, others[data.waits(others) >= self._wait])
        # The error of a basis at one time comes from all earlier ones, and may vanish there by chance.
        whole = np.isin(times, np.append(rows, even))
        typical = np.isin(times, np.concatenate([requested, even, [self._end]]))
        return Looks(
            times, whole, whole | self._between, np.isin(times, requested), typical, initial, self._offsets
        )

    def _time_of_the_mesh(self) -> float:
        """That before which even the fastest mode has moved by less than the tolerance."""
        model, wait = self._model, self._end
        while wait > _EARLIEST * self._end:
            stores = np.tensordot(
                model.symbols(np.array([1 / wait + 0j]))[0, 1:].real, model.diagonals[1:], 1
            )
            if not model.comm.allreduce(int((self._tolerance * stores < abs(model.diagonals[0])).any())):
                break
            wait /= 4
        return wait

    def _projected_initial(self) -> Array:
        """As (species, owned nodes). The trials of a fit mostly share it."""
        discrete, loads = self._discrete, [balance.loads.initial for balance in self._form.species]
        key = [
            [d.node for d in (*e.initial.values(), *e.partition.values(), *(p.initial for p in e.points))]
            for e in discrete.equations
        ]
        places = [repr(point.at) for equation in discrete.equations for point in equation.points]

        def projected() -> Array:
            if not discrete.comm.allreduce(int(np.any(loads))):
                return np.array(loads)
            return np.array([initial_field(discrete, species, load) for species, load in enumerate(loads)])

        return discrete.cache.get("projected initial", (key, places), projected)

    def _surveys(self) -> list[Survey]:
        terms: list[LoadTerm] = [term for balance in self._form.species for term in balance.loads.terms]
        given = [(term.datum, term.node, term.rule) for term in terms]
        rule = self._discrete.space.on_cells()
        given += [(datum, datum.node, rule) for _, datum, _ in feeding(self._model)]
        return [Survey(datum, node, rule, self._end) for datum, node, rule in given if node.in_time]

    def _readings(self, values: Array) -> list[Readings]:
        return self._transfer.channels.readings(values + self._offsets)

    def _read(self, times: Array, of_rows: bool = False) -> list[Readings]:
        values = self._inverse.at(times)
        if self._departures and not of_rows:
            self._departures.hold(times, values)
        unresolved = self._data.waits(times, self._data.jumps) * self._inverse.terms.line.height < WAIT / 2
        values[unresolved, self._transfer.channels.fluxes] = np.nan
        return self._readings(values)

    def _fields(self, t: float) -> Array:
        if t == 0:
            return self._initial
        terms = self._inverse.terms
        weights = self._inverse.weights(terms.at(np.array([t])))[0]
        return np.asarray(self._transfer.field(self._inverse.sampled, weights) + self._background[:, None])

    def _look_at_flows(self, times: Array) -> None:
        """The first look finds the cells' Péclet numbers. The others cost a field only if those are large."""
        for t in times.tolist():
            if t == 0 or any(flow.too_large for flow in self._form.flows):
                fields = self._form.layout.ghosted(self._fields(t)[None])
                values = StageValues(self._form.names, np.array([t]), fields)
                for flow in self._form.flows:
                    flow.look(values)
                if t > 0:
                    self._oscillation.look(values)
