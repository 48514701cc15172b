"""How far the published form and subdiffx's default are from the exact solution."""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

from subdiffx.solutions.solving import solve
from subdiffx.solver.temporal.grid import TimeGrid
from subdiffx.studies.paper import nodes
from subdiffx.studies.paper.exact import exact_values
from subdiffx.studies.paper.examples import Example
from subdiffx.studies.paper.scheme import Setup, final_values
from subdiffx.studies.paper.sharing import shared_out

ALPHAS, MESHES, STEPS = (0.25, 0.5, 0.95), (64, 128), 256


@dataclass(frozen=True)
class Distances:
    """At t = 1: three values at the centre, and two distances to u in the norm of the tables."""

    alpha: float
    cells: int
    exact_centre: float
    published_centre: float
    default_centre: float
    published: float
    default: float


def distances(
    example: Example, comm: MPI.Comm, alphas: Sequence[float] = ALPHAS, meshes: Sequence[int] = MESHES
) -> list[Distances]:
    """One for each order and mesh. Collective."""
    setups = [Setup(example, alpha, cells, STEPS) for alpha in alphas for cells in meshes]
    results = shared_out(comm, _measured, setups)
    return [results[setup] for setup in setups]


def _measured(setup: Setup) -> Distances:
    example, alpha, cells = setup.example, setup.alpha, setup.cells
    exact, published = exact_values(example, alpha, cells), final_values(setup)
    u = solve(example.problem(alpha, cells), TimeGrid(end=1, steps=setup.steps)).u
    default = nodes.on_lattice(u.x.array, nodes.positions(u.function_space, example, cells))
    return Distances(
        alpha,
        cells,
        exact_centre=nodes.at_centre(exact),
        published_centre=nodes.at_centre(published),
        default_centre=nodes.at_centre(default),
        published=nodes.distance(example, published, exact),
        default=nodes.distance(example, default, exact),
    )
