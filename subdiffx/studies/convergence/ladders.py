"""The grids or the meshes of a study. Each is finer than the one before, and one is the case's."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.io.cases.geometry import domain_of
from subdiffx.meshes import Domain
from subdiffx.meshes.blueprint import Blueprint, distribute
from subdiffx.meshes.readers.files import read_blueprint
from subdiffx.meshes.shapes.arguments import require_room
from subdiffx.meshes.shapes.grading import regraded_first
from subdiffx.meshes.splitting import split
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal
from subdiffx.solver.adaptive.layout import Settled
from subdiffx.solver.run import Run
from subdiffx.solver.temporal.grid import DEFAULT_TOLERANCE, LEAST_TOLERANCE, TimeGrid, is_uniform

_FEWEST_STEPS = 16  # with fewer, the two Euler steps at the start hide the order
# A ladder of meshes reaches down rather than up, once it has this many cells of degree 1.
_AMPLE_CELLS = {1: 1024, 2: 330_000, 3: 400_000}


def grids(given: TimeGrid, times: Array, count: int) -> list[TimeGrid]:
    """`times` is the grid that the case runs on. Up to two of the grids are coarser."""
    regular = given.steps or is_uniform(times)
    # Leaving out points steepens the ratios of steps. A grid that the solver chose bears that once.
    most = min(count - 2, 2 if regular else int(given.points is None))
    steps, down = times.size - 1, 0
    while down < most and steps % 2 == 0 and steps >= 2 * _FEWEST_STEPS:
        steps, down = steps // 2, down + 1
    if steps * 2 ** (count - 1) > limits.STEPS:
        raise refusal(
            "--levels", count, f"this needs over {limits.STEPS:,} steps. Use fewer levels or steps."
        )
    if regular:
        return [TimeGrid(given.end, steps * 2**level, given.grading) for level in range(count)]
    places = (np.arange(steps * 2**level + 1) * 2.0 ** (down - level) for level in range(count))
    return [TimeGrid(points=np.interp(at, np.arange(times.size), times)) for at in places]


def tolerances(given: TimeGrid, count: int) -> list[TimeGrid]:
    """For an engine that chooses its own steps: grids with tolerances a tenth of each other."""
    if given.steps or given.points is not None:
        finer = DEFAULT_TOLERANCE * 0.1 ** np.arange(2, count + 1)
        return [given, *(TimeGrid(given.end, tolerance=t) for t in _rounded(finer) if t >= LEAST_TOLERANCE)]
    own = given.tolerance or DEFAULT_TOLERANCE
    up = min(count - 1, max(count - 3, 1), math.floor(math.log10(own / LEAST_TOLERANCE) + 1e-9))
    values = _rounded(own * 0.1 ** np.arange(up - count + 1, up + 1))
    return [given if t == _rounded([own])[0] else replace(given, tolerance=t) for t in values if t <= 0.1]


def _rounded(values: Iterable[float]) -> list[float]:
    return [float(f"{value:.12g}") for value in values]


def domains(case: Case, own: Run, count: int, beyond: bool) -> Iterator[Domain | None]:
    """None stands for the mesh of the case's `own` run. With `beyond`, at least one is finer than that.

    A file's mesh, or one that a tolerance chose, may get fewer than `count`.
    """
    topology = own.space.mesh.topology
    tdim, cells = topology.dim, topology.index_map(topology.dim).size_global
    room = math.floor(math.log2(_AMPLE_CELLS[tdim] / cells) / tdim - math.log2(own.method.degree))
    top = min(max(room, int(beyond)), count - 1)
    bottom = max(top - count + 1, -_halvings(case))
    top = max(top, bottom + 1 + beyond) if _only_splits(case) else bottom + count - 1
    remedy = "Start from a coarser mesh, or use fewer levels."
    require_room(case.comm, cells * 2.0 ** (tdim * top), tdim, "--in", "space", remedy)
    for level in range(bottom, top + 1):
        yield _domain(case, own.problem.domain, level) if level else None


def _only_splits(case: Case) -> bool:
    return "file" in case.mesh or "tolerance" in case.mesh


def _halvings(case: Case) -> int:
    """How often the mesh can be made twice as coarse."""
    mesh = case.mesh
    if _only_splits(case):
        return 0
    across = (
        np.min(mesh["cells"])
        if "cells" in mesh
        else np.min(mesh.get("radii") or mesh["radius"]) / mesh["size"]
    )
    return max(0, math.floor(math.log2(across / 4)))


def _domain(case: Case, own: Domain, level: int) -> Domain:
    mesh = case.mesh
    if "tolerance" in mesh and isinstance(own, Settled):
        pieces = np.full(own.layout.count(), 2.0 ** (level * own.mesh.topology.dim))
        return own.layout.refined(pieces).domain(own.degree)

    def finer() -> Blueprint:
        plan = read_blueprint(mesh["file"])
        for _ in range(level):
            plan = split(plan)
        return plan

    if "file" in mesh:
        return distribute(case.comm, finer, own._settings)
    if "size" in mesh:
        return domain_of(mesh | {"size": mesh["size"] / 2.0**level}, case.method.degree, case.comm)
    cells = np.ceil(np.multiply(mesh["cells"], 2.0**level)).tolist()
    if "first" in mesh:
        length, counts = float(np.ptp(own._bounds)), (int(np.min(mesh["cells"])), int(np.min(cells)))
        mesh = mesh | {"first": regraded_first(length, counts[0], mesh["first"], counts[1])}
    return domain_of(mesh | {"cells": cells}, case.method.degree, case.comm)
