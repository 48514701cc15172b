"""Collocation on several ranks, with each of its solvers, and across checkpoints."""

import json

import launch
import numpy as np
import pytest
from cases import run, series, stopped, summary, written

import subdiffx as sd

SQUARE = """
[mesh]
shape = "rectangle"
cells = 6
[time]
end = 1
tolerance = 1e-6
[output]
frames = 3
checkpoint_seconds = 0
fluxes = ["left", "right"]
probes = { p = [0.4, 0.3] }
"""
CASES = {
    "flow": """
[model]
alpha = 0.8
velocity = ["1 + y", 0]
diffusivity = "0.5 + t"
tempering = 0.5
memory.held = { alpha = 0.4, capacity = 0.5 }
[boundary]
left.value = "t < 0.4"
right.outflow = true
default.flux = 0
[method]
petsc.pc_type = "lu"
"""
    + SQUARE,
    "order in space": """
[model]
alpha = "0.4 + 0.3*x"
initial = "sin(pi*x)"
source = "u*(1 - u)"
diffusivity = "0.2*(1 + u^2)"
"""
    + SQUARE,
    "species, on fewer cells than ranks": """
[model]
alpha = 0.7
[species.a]
source = "b - a^2"
boundary.left.flux = "1 - a"
[species.b]
diffusivity = 0
source = "a^2 - b"
[points.well]
at = [0.3]
rate = "t"
species = "a"
[mesh]
shape = "interval"
cells = 2
[time]
end = 0.1
tolerance = 1e-6
[output]
checkpoint_seconds = 0
fluxes = ["left"]
""",
}


def assert_agree(folder, reference):
    found, wanted = series(folder), series(reference)
    assert found.keys() == wanted.keys()
    for name, values in wanted.items():
        late = wanted["t"] > 1e-3  # earlier, a flux may be far larger than it is accurate
        size = np.nanmax(abs(values[late]))
        np.testing.assert_allclose(found[name][late], values[late], atol=1e-5 * size, err_msg=name)


@pytest.mark.parametrize(("name", "ranks"), zip(CASES, (3, 2, 3), strict=True))
def test_a_stopped_run_goes_on_with_more_ranks(tmp_path, name, ranks):
    case = written(tmp_path, CASES[name])
    reference, folder = run(case), stopped(case, 5)
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert summary(folder)["resumed_from_step"] > 5
    assert (summary(folder)["engine"], summary(folder)["ranks"]) == ("collocation", ranks)
    assert_agree(folder, reference)


def decay_in_a_cube(cells, degree, petsc):
    """u = exp(v·x/2D) w turns the flow into a reaction, so one mode decays at a known rate."""
    shape = "exp(x/2)*sin(pi*x)*sin(pi*y)*sin(pi*z)"
    problem = sd.Problem(sd.box(cells=cells), 1, initial=shape, velocity=[1, 0, 0])
    grid, method = (
        sd.TimeGrid(0.03, tolerance=1e-5),
        sd.Method(scheme="collocation", degree=degree, petsc=petsc),
    )
    found = sd.solve(problem, grid, method, probes={"p": (0.5, 0.5, 0.5)})
    return found.series["p"][-1] / np.exp(0.25 - 0.03 * (3 * np.pi**2 + 0.25)), found.summary["linear_solver"]


def test_multigrid_in_three_dimensions_on_two_ranks():
    code = """
import json
from mpi4py import MPI
from test_ranks_and_resume import decay_in_a_cube
found = decay_in_a_cube(5, 3, {"pc_type": "gamg"})
if MPI.COMM_WORLD.rank == 0: print(json.dumps(found))
"""
    assert json.loads(launch.python(code, ranks=2)) == [pytest.approx(1, rel=2e-3), "gamg"]
