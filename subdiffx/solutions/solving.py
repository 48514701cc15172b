"""Solving from Python."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from subdiffx.io.cases.case import Case
from subdiffx.io.cases.output import Output
from subdiffx.io.results.presentation import presentation_of
from subdiffx.io.results.recording import frames_in
from subdiffx.io.results.view import View
from subdiffx.problem.equation import Name
from subdiffx.problem.observed import Point
from subdiffx.problem.problem import Problem
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.solutions.frames import Frames, values_of
from subdiffx.solutions.progress import shown
from subdiffx.solutions.request import Request
from subdiffx.solutions.solution import Solution
from subdiffx.solutions.state import State
from subdiffx.solver import api
from subdiffx.solver.method import Method
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import TimeGrid

type Times = Sequence[float] | Array


def solve(
    problem: Problem | Case,
    time: TimeGrid | None = None,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] | None = None,
    fluxes: Sequence[Name] | None = None,
    integrals: Mapping[str, str] | None = None,
    series: Mapping[str, str] | None = None,
    events: Mapping[str, str] | None = None,
    times: Times | None = None,
    frames: int | Times | None = None,
    frames_only: bool | None = None,
    profiles: Mapping[str, Any] | None = None,
    labels: Mapping[str, Any] | None = None,
    title: str | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a problem, or a case. What is given beside a case replaces the case's own. Collective.

    Args:
        probes: Named points at which to follow the solution.
        means: Regions over which to follow its mean.
        fluxes: Boundary parts through which to follow the inward flux, and what has flowed in.
        integrals: Named formulas to integrate over the domain, such as "x^2*u".
        series: Named formulas of other series, t and the parameters.
        events: Named conditions on the series, such as "mass < 0.5". `Solution.events` has the first
            time of each.
        times: Times to report besides those of the grid. Without `frames`, the fields at these times
            are kept too, unless there are over 1,000 or they take over 250 MB on a rank.
        frames: The times whose fields are kept, or the number of equal intervals between them.
            The final field is always kept.
        frames_only: Whether to report only at the `frames`, the `times` and the end, which costs less.
        profiles: Named lines for the pictures and for `Solution.save`, each as its two ends.
        labels: For the pictures: a text, or a dictionary of "text", "unit" and "scale", for each of
            t, x, y, z, the fields and the series.
        title: For the pictures.
        progress: Whether to show how a long solve goes. By default, only notebooks and prompts do.

    Raises:
        InputError: The input cannot be used.
        SolveError: A solver did not converge, or the tolerance cannot be met.
    """
    observed = {"probes": probes, "means": means, "fluxes": fluxes, "integrals": integrals, "series": series}
    observed |= {"events": events}
    drawn = {"profiles": profiles, "labels": labels, "title": title}
    request = Request(
        problem, time, method, times=times, frames=frames, frames_only=frames_only, **observed, **drawn
    )
    with shown(progress, request.problem.domain.mesh.comm):
        run = _started(request)
        solution = completed(run, request.frames(run), request.output, report=True)
    solution.summary.update({"case": request.case} if request.case else {})
    api.warn(run.comm, solution.summary["warnings"])
    return solution


def states(
    problem: Problem | Case,
    time: TimeGrid | None = None,
    method: Method | None = None,
    *,
    probes: Mapping[str, Point] | None = None,
    means: Sequence[Name] | None = None,
    fluxes: Sequence[Name] | None = None,
    integrals: Mapping[str, str] | None = None,
    series: Mapping[str, str] | None = None,
    times: Times | None = None,
) -> Iterator[State]:
    """Like `solve`, but yields the state at each time, from t = 0 on, and keeps none. Collective."""
    observed = {"probes": probes, "means": means, "fluxes": fluxes, "integrals": integrals, "series": series}
    run = _started(Request(problem, time, method, times=times, events={}, **observed))
    api.warn(run.comm, notes := run.notes())
    return _states(run, notes)


def modes(
    problem: Problem | Case, count: int = 10, method: Method | None = None
) -> tuple[Array, list[fem.Function]]:
    """The lowest eigenvalues of −∇·(D∇) + c, and eigenfunctions with ∫ capacity · φ² = 1. Collective.

    More than `count` come back where fewer would split a multiple eigenvalue. Under a partition, the
    weight is capacity/partition.

    Raises:
        InputError: The operator has a velocity or species, or depends on t or u.
    """
    if isinstance(problem, Case):
        method, problem = method or problem.method, problem.problem
    discrete, spectrum = api.modes(problem, count, method)
    function = View(discrete).function if discrete.equations[0].partition else discrete.space.function
    return spectrum.eigenvalues, [function(vector) for vector in spectrum.vectors]


def completed(
    run: Run, frames: Times = (), output: Output | None = None, *, report: bool = False
) -> Solution:
    """Take a started run to its end, and keep its fields there and at the `frames` among `run.extra`."""
    view, notes, frames = View(run.discrete), run.discrete.cache.notes, np.asarray(frames, dtype=float)
    drawn = (output.profiles, output.labels, output.title) if output else ({}, {}, "")
    presentation, rows, kept = presentation_of(run.discrete, *drawn, notes), [], dict[float, Array]()
    for batch in run.batches():
        rows.append(np.column_stack([batch.times, batch.series]))
        for t in batch.times[frames_in(batch, frames)].tolist():
            kept[t] = values_of(view.fields(batch.fields(t)))
        if report:
            total = f" of {run.engine.steps:,}" if run.engine.steps else ""
            activity.report(f"step {batch.step:,}{total}, t = {batch.reached:.4g} of {run.end:.4g}")
    series = dict(zip(["t", *run.columns], np.vstack(rows).T.copy(), strict=True))
    end, last = float(series["t"][-1]), view.fields(run.final_fields())
    kept.pop(end, None)
    held = Frames(np.array([*kept, end]), list(kept.values()), last, view)
    u = last if presentation.prefixed else last["u"]
    return Solution(u, series, run.summary() | {"warnings": run.notes()}, held, presentation)


def _started(request: Request) -> Run:
    run = Run(request.problem, request.time, request.method, request.observed, request.times)
    run.start(extra_only=request.output.frames_only)
    return run


def _states(run: Run, warned: list[str]) -> Iterator[State]:
    view, species = View(run.discrete), run.discrete.statement.has_species
    for batch in run.batches():
        for t, row in zip(batch.times.tolist(), batch.series.tolist(), strict=True):

            def build(t: float = t, rows: Any = batch.fields) -> Any:
                fields = view.fields(rows(t))
                return fields if species else fields["u"]

            state = State(t, dict(zip(run.columns, row, strict=True)), build)
            yield state
            if t < run.end:
                state._build = None
    api.warn(run.comm, [note for note in run.notes() if note not in warned])
