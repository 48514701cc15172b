"""Solving draws at a tenth of the cost of a run.

Most of a small run goes into checking its mesh and confirming its events. A quick run meets the same
tolerance in time, at fixed rows, and reads its events off splines through them. A few draws are solved
both ways, and if the two disagree, all draws are solved in full.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import maximum_filter1d

from subdiffx.expressions.tree import UNKNOWN, Node, evaluate
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import agreed
from subdiffx.solutions.request import Request
from subdiffx.solver.method import for_any_model, names_scheme
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, horizon, snapped
from subdiffx.studies.questions.ensemble import Ensemble, require_success
from subdiffx.studies.questions.members import Members, Outcome, attempted, outcome, outcome_of, table_of

# As shares of the end: 12 rows to a decade, until even rows lie closer than that.
_ROWS = np.concatenate([np.geomspace(1e-4, 0.05, 33)[:-1], np.arange(5, 101) / 100])
_MOST_FRAMES = 200  # of the user's own times that get a row too
_BETWEEN_ROWS, _ZOOM = 8, 256  # samples of a spline. Two zooms place a time to 4e-7 of itself
_SAME_EVENT = 2e-3  # relative, for the error of half the rows. A spline through all is 16 times closer
_MOST_SERIES = 4  # in a condition, since each doubles the work of trying their errors
_MOST_CHECKS = 6
_OF_SPREAD, _OF_TOLERANCE = 0.005, 10  # what a quick run may differ by from a full one


class DrawSolver:
    """All draws run to the end that the model has at the `centre` values, and share their rows. Collective.

    Attributes:
        times: Those of the rows.
    """

    def __init__(self, members: Members, centre: Sequence[float]) -> None:
        self._members, self.comm, self.are_small = members, members.comm, members.are_small
        with agreed(self.comm):
            self.central = request = members.request(centre)[0]
        frames = request.times[:: 1 + request.times.size // (_MOST_FRAMES + 2)]
        self._nodes = horizon(request.time) * _ROWS
        self._nodes = snapped(self._nodes, frames) if frames.size else self._nodes
        self.times = np.union1d(np.append(self._nodes, 0), frames)

    def request(self, values: Sequence[float]) -> tuple[Request, Cache]:
        request, cache = self._members.request(values)
        request.time, request.times = self.central.time, self.central.times
        return request, cache

    def solved(self, ensemble: Ensemble, rows: list[tuple[float, ...]]) -> tuple[list[Outcome], bool]:
        """An outcome for each row of values, and whether quick runs gave them."""
        places = _to_check(np.array(rows))
        checked = [rows[place] for place in places]
        full = ensemble.solved(partial(outcome, self), checked, self.are_small, "checks of the draws")
        quick = ensemble.solved(self._quickly, checked, self.are_small, "checks of the draws")
        is_quick = self._agree(full, quick)
        outcomes = ensemble.solved(self._quickly if is_quick else self._fully, rows, self.are_small, "draws")
        require_success(outcomes)
        for place, each in zip(places, full, strict=True):
            outcomes[place] = replace(outcomes[place], warnings=each.warnings or outcomes[place].warnings)
        return outcomes, is_quick

    def _fully(self, values: Sequence[float]) -> Outcome:
        """With the case's own engine. The rows take a second run, or the mesh would be checked at each."""
        return self._with_checks(attempted(self, values, self._at_all_rows), values)

    def _quickly(self, values: Sequence[float]) -> Outcome:
        found = attempted(self, values, partial(self._at_all_rows, any_engine=True))
        in_doubt = any(time is not None and np.isnan(time) for time in found.events.values())
        return self._with_checks(found, values) if in_doubt else found

    def _with_checks(self, found: Outcome, values: Sequence[float]) -> Outcome:
        """Its series, with the events and the warnings of an ordinary run."""
        full = found if found.failure else outcome(self, values)
        return full if full.failure else replace(full, series=found.series)

    def _at_all_rows(self, request: Request, cache: Cache, any_engine: bool = False) -> Outcome:
        """An event is NaN if the rows leave it in doubt."""
        problem, grid, method = request.problem, request.time, request.method
        if problem.domain.tolerance is not None:  # it holds at the user's times, as in a run
            chosen = Run(problem, grid, method, request.observed, request.times)
            problem, grid, method = chosen.problem, chosen.grid, chosen.method
        if any_engine and not (names_scheme(method) or grid.steps or grid.points is not None):
            method = for_any_model(method)  # an inversion needs no new basis for new values
        run = Run(problem, grid, method, request.observed, self.times, cache)
        run.start(extra_only=True, look=False)
        table = self._at_rows(table_of(run))
        at_nodes = dict(zip(run.columns, table[np.isin(self.times, self._nodes), 1:].T, strict=True))
        conditions = run.discrete.report.events
        at_start = {"t": table[:1, 0]} | {UNKNOWN + n: table[:1, k] for k, n in enumerate(run.columns, 1)}
        events = {
            name: np.nan
            if np.any(evaluate(each.node, at_start) == 1)
            else first_time(each.node, self._nodes, at_nodes)
            for name, each in conditions.items()
        }
        return replace(outcome_of(run, table), events=events)

    def _at_rows(self, table: Array) -> Array:
        """A run moves a time onto its grid if it is off by rounding, so two rows may have become one."""
        return table[np.searchsorted((table[1:, 0] + table[:-1, 0]) / 2, self.times)]

    def _agree(self, full: list[Outcome], quick: list[Outcome]) -> bool:
        """At the events, at the user's own times and at the end, to a small share of the draws' spread."""
        if [bool(each.failure) for each in full] != [bool(each.failure) for each in quick]:
            return False
        if not (pairs := [pair for pair in zip(full, quick, strict=True) if not pair[0].failure]):
            return False
        request, first = self.central, pairs[0][0]
        tolerance = max(request.time.tolerance or DEFAULT_TOLERANCE, request.problem.domain.tolerance or 0)
        times = np.union1d(np.intersect1d(self.times, request.times), self.times[-1])
        times = times[times > 0]

        def close(read: Callable[[Outcome], object]) -> bool:
            ours, theirs = np.array([[read(each) for each in pair] for pair in pairs], dtype=float).swapaxes(
                0, 1
            )
            if not np.array_equal(np.isfinite(ours), np.isfinite(theirs)):
                return False
            spread = np.fmax.reduce(ours) - np.fmin.reduce(ours)
            size = np.fmax.reduce(abs(ours), axis=None)
            return not (abs(ours - theirs) > _OF_SPREAD * spread + _OF_TOLERANCE * tolerance * size).any()

        def series(name: str, each: Outcome) -> Array:
            return np.interp(
                times, each.series["t"], each.series.get(name, np.full(len(each.series["t"]), np.nan))
            )

        def event(name: str, each: Outcome) -> float | None:
            return each.events[name]

        readers = [partial(series, name) for name in first.series]
        return all(map(close, readers)) and all(close(partial(event, name)) for name in first.events)


def first_time(condition: Node, times: Array, series: dict[str, Array]) -> float | None:
    """When a condition first holds on cubic splines in log t, or None if it never does.

    The splines' error is taken as the largest distance nearby between one through the even rows and one
    through the odd rows. So it is large around a jump or a kink, where a peak may hide. The time is NaN if
    that error could move it, or if the condition holds from the first row on.
    """
    names, logs = sorted(condition.unknowns), np.log(times)
    table = np.column_stack([times, *(series[name] for name in names)])
    if not np.isfinite(table).all() or len(names) > _MOST_SERIES:
        return np.nan
    whole, even, odd = (
        make_interp_spline(logs[rows], table[rows], check_finite=False)
        for rows in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )
    fine = np.append(np.linspace(logs[:-1], logs[1:], _BETWEEN_ROWS, endpoint=False, axis=1), logs[-1])
    errors = maximum_filter1d(abs(even(fine) - odd(fine)), 2 * _BETWEEN_ROWS + 1, axis=0)

    def shifted_by(signs: Sequence[int]) -> float:
        places = fine
        for _ in range(3):
            variables, values = {"t": np.exp(places)}, whole(places)
            for column, (name, sign) in enumerate(zip(names, signs, strict=True), 1):
                variables[UNKNOWN + name] = values[:, column] + sign * np.interp(
                    places, fine, errors[:, column]
                )
            holds = np.broadcast_to(evaluate(condition, variables), places.shape)
            if np.isnan(holds).any() or holds[0] == 1:
                return np.nan
            if not (holds == 1).any():
                return np.inf
            first = int(np.argmax(holds == 1))
            places = np.linspace(places[first - 1], places[first], _ZOOM + 1)
        return float(np.exp(places[-1]))

    time = shifted_by([0] * len(names))
    others = [shifted_by(signs) for signs in itertools.product((-1, 1), repeat=len(names))]
    if not np.allclose(others, time, rtol=_SAME_EVENT, atol=0):
        return np.nan
    return None if time == np.inf else min(time, float(times[-1]))


def _to_check(values: Array) -> list[int]:
    """The most typical draw, and then those with the least and the largest value of each input."""
    ranks = values.argsort(axis=0).argsort(axis=0)
    typical = int(abs(ranks - len(values) / 2).max(axis=1).argmin())
    extremes = np.column_stack([values.argmin(axis=0), values.argmax(axis=0)]).ravel().tolist()
    return list(dict.fromkeys([typical, *extremes]))[: 1 + _MOST_CHECKS]
