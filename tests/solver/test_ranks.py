"""Results do not depend on the number of ranks. Each launch solves every problem."""

import json
import re
import warnings

from mpi4py import MPI

import launch
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from sampling import WHOLE

import subdiffx as sd

JUMP, PRODUCT, MOVING = "where(x < 0.4, 1, 0)", "exp(x)*cos(5*t)", "exp(-20*(x - t)**2)"
SIDES = ["left", "right", "bottom", "top"]
SEALED = {"default": sd.Flux()}
MIXED = {
    "left": sd.Value("cos(3*t + y*t)"),
    "bottom": sd.Value("where(t < 0.41, x, 0)"),
    "right": sd.Transfer("1 + y", "exp(-t)"),
    "top": sd.Flux("x*sin(4*t)"),
}


def figures(domain, method=None, grid=None, fluxes=(), means=(), **data):
    """The series, and a weighted integral of the final field."""
    problem = sd.Problem(domain, 0.6, **{"initial": JUMP, "source": PRODUCT} | data)
    mesh = problem.domain.mesh
    probes = {"node": [0.5] * mesh.geometry.dim, "inside": [0.31, 0.23, 0.47][: mesh.geometry.dim]}
    grid, method = grid or sd.TimeGrid(1, 8), sd.Method(**method or {})
    solution = sd.solve(problem, grid, method, probes=probes, fluxes=fluxes, means=means, times=[0.123])
    V = solution.u.function_space
    owned = slice(V.dofmap.index_map.size_local)
    weights = np.exp(V.tabulate_dof_coordinates() @ [1, 2, 3])
    found = {name: np.nan_to_num(values).tolist() for name, values in solution.series.items()}
    return found | {"field": [mesh.comm.allreduce(weights[owned] @ solution.u.x.array[owned])]}


def tagged(comm):
    mesh = dmesh.create_unit_square(comm, 6, 6, dmesh.CellType.quadrilateral)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    right = dmesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.8
    tags = dmesh.meshtags(mesh, 2, cells, 1 + right.astype(np.int32))
    domain = sd.Domain(mesh, tags, regions={"sand": 1, "clay": 2})
    initial = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    initial.interpolate(lambda x: x[0] * x[1])
    source = {
        "clay": sd.Product(ufl.SpatialCoordinate(mesh)[1], "cos(t)"),
        "sand": lambda x, t: np.sin(x[0] * t),
    }
    return figures(
        domain, means=["clay"], initial=initial, source=source, diffusivity={"sand": 1, "clay": 0.01}
    )


def eigenvalues(comm):
    return {"eigenvalues": sd.modes(sd.Problem(sd.disk(1, 0.15, comm=comm), 0.5), 10)[0].tolist()}


def square(comm, cells=6):
    return sd.rectangle(cells=cells, comm=comm)


SERIES = {"decomposition": "series", "modes": 5}
PROBLEMS = {
    "product": lambda comm: figures(square(comm)),
    "moving": lambda comm: figures(sd.disk(1, 0.2, comm=comm), source=MOVING),
    "graded": lambda comm: figures(square(comm), grid=sd.TimeGrid(1, 36, 1.4), source=MOVING),
    "tolerance": lambda comm: figures(square(comm), grid=sd.TimeGrid(1, tolerance=0.01), source="cos(x*t)"),
    "series": lambda comm: figures(sd.disk(1, 0.15, comm=comm), SERIES, diffusivity=0.1),
    "dropped": lambda comm: figures(square(comm, 10), SERIES | {"tail": "drop"}, source=MOVING),
    "l2": lambda comm: figures(square(comm), {"scheme": "l2"}, sd.TimeGrid(1, 8, 3), source=MOVING),
    "boundaries": lambda comm: figures(square(comm), boundary=MIXED, fluxes=SIDES, diffusivity="1 + x"),
    "sealed": lambda comm: figures(square(comm), SERIES, boundary=SEALED, source=MOVING),
    "degree 2": lambda comm: figures(sd.disk(1, 0.3, 2, comm=comm), {"degree": 2}, fluxes=["outer"]),
    "multigrid": lambda comm: figures(square(comm, 12), {"petsc": {"pc_type": "gamg"}}, source=MOVING),
    "3D": lambda comm: figures(sd.box(cells=4, comm=comm), boundary=MIXED, fluxes=SIDES),
    "tagged": tagged,
    "eigenvalues": eigenvalues,
    "one cell": lambda comm: figures(sd.interval(cells=1, comm=comm), boundary=SEALED, source=MOVING),
    "no free node": lambda comm: figures(
        sd.interval(cells=1, comm=comm), boundary={"left": sd.Value("cos(t)")}, fluxes=["left"]
    ),
    "one free node": lambda comm: figures(sd.interval(cells=2, comm=comm), SERIES, source=MOVING),
    "two triangles": lambda comm: figures(square(comm, 1), {"degree": 2}, boundary=MIXED, fluxes=SIDES),
}
FAULTS = {
    "model.initial.*not finite": {"initial": "sqrt(0.9 - x)"},
    "model.source.*not integrable": {"source": "1/(x - 0.93)"},
    "model.source.*not finite": {"source": lambda x, t: np.where((x[0] > 0.9) & (t > 0.5), np.nan, t)},
    "model.diffusivity.*not positive": {"diffusivity": "0.9 - x"},
    "boundary.right.transfer.*negative": {"boundary": {"right": sd.Transfer("0.9 - y")}},
}


def refusal(comm, data):
    try:
        figures(square(comm), **data)
    except sd.InputError as error:
        return str(error)
    return "accepted"


def report():
    """Print every rank's results. Then the ranks split, and each group solves a problem of its own."""
    warnings.simplefilter("ignore", sd.AccuracyWarning)
    world = MPI.COMM_WORLD
    found = {name: solve(world) for name, solve in PROBLEMS.items()}
    found["refusals"] = {pattern: refusal(world, data) for pattern, data in FAULTS.items()}
    group = int(world.rank == 0)
    name = ["boundaries", "series"][group]
    found["split"] = name, PROBLEMS[name](world.Split(group))
    everything = world.gather(found)
    if world.rank == 0:
        print(json.dumps(everything))


def launched(ranks):
    return json.loads(
        launch.python(
            "import test_ranks; test_ranks.report()", ranks, timeout=280, cwd=launch.ROOT / "tests/solver"
        )
    )


def distance(found, wanted):
    """The largest difference in any series, relative to the size of that series."""
    assert found.keys() == wanted.keys()
    return max(
        abs(np.subtract(found[k], wanted[k])).max() / (abs(np.array(wanted[k])).max() or 1) for k in wanted
    )


@pytest.fixture(scope="module")
def serial():
    with warnings.catch_warnings(action="ignore", category=sd.AccuracyWarning):
        return {name: solve(MPI.COMM_SELF) for name, solve in PROBLEMS.items()}


@pytest.mark.statistical
@pytest.mark.parametrize("ranks", [2, 3] if WHOLE else [3])
def test_results_agree_with_one_rank(ranks, serial):
    for found in launched(ranks):
        distances = {name: distance(found[name], serial[name]) for name in PROBLEMS}
        name, own = found["split"]
        distances["split"] = distance(own, serial[name])
        print(f"largest difference on {ranks} ranks: {max(distances.values()):.1e}")
        assert {name: gap for name, gap in distances.items() if not gap < 1e-9} == {}
        assert [pattern for pattern, said in found["refusals"].items() if not re.match(pattern, said)] == []
