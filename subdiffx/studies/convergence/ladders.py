"""The grids or the meshes of a study. Each is twice as fine as the one before, and one is the case's."""

import math
from collections.abc import Iterator

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.io.cases.geometry import domain_of
from subdiffx.meshes import Domain
from subdiffx.meshes.blueprint import Blueprint, distribute
from subdiffx.meshes.readers.files import read_blueprint
from subdiffx.meshes.shapes.arguments import require_room
from subdiffx.meshes.splitting import split
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal
from subdiffx.solver.temporal.grid import TimeGrid, is_uniform

_FEWEST_STEPS = 16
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


def domains(case: Case, count: int, beyond: bool) -> Iterator[Domain]:
    """With `beyond`, at least one is finer than the case's. A file may get fewer than `count`."""
    topology = case.problem.domain.mesh.topology
    tdim, cells = topology.dim, topology.index_map(topology.dim).size_global
    room = math.floor(math.log2(_AMPLE_CELLS[tdim] / cells) / tdim - math.log2(case.method.degree))
    top = min(max(room, int(beyond)), count - 1)
    bottom = max(top - count + 1, -_halvings(case))
    top = max(top, bottom + 1 + beyond) if "file" in case.mesh else bottom + count - 1
    remedy = "Start from a coarser mesh, or use fewer levels."
    require_room(case.comm, cells * 2.0 ** (tdim * top), tdim, "--in", "space", remedy)
    for level in range(bottom, top + 1):
        yield _domain(case, level) if level else case.problem.domain


def _halvings(case: Case) -> int:
    """How often the mesh can be made twice as coarse."""
    mesh = case.mesh
    if "file" in mesh:
        return 0
    across = (
        np.min(mesh["cells"])
        if "cells" in mesh
        else np.min(mesh.get("radii") or mesh["radius"]) / mesh["size"]
    )
    return max(0, math.floor(math.log2(across / 4)))


def _domain(case: Case, level: int) -> Domain:
    mesh = case.mesh

    def finer() -> Blueprint:
        plan = read_blueprint(mesh["file"])
        for _ in range(level):
            plan = split(plan)
        return plan

    if "file" in mesh:
        return distribute(case.comm, finer)
    if "size" in mesh:
        return domain_of(mesh | {"size": mesh["size"] / 2.0**level}, case.method.degree, case.comm)
    cells = np.ceil(np.multiply(mesh["cells"], 2.0**level)).tolist()
    return domain_of(mesh | {"cells": cells}, case.method.degree, case.comm)
