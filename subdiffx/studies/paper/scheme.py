"""The scheme as published, fed to subdiffx's own matrices, steppers and linear solvers.

    U = u₀ + V + Σ_{l<m} I^((l+1)α) Π_L Δˡf̃        V' − ∂^(1−α) ΔV = F = I^((m+1)α−1) Π_L Δᵐf̃

Here Δˡ comes before Π_L. Where the data do not vanish on the boundary the two do not commute, and U
converges to a function that is not the solution. So this form serves the comparison and nothing else.
The load is M times the nodal values of F, and U adds nodal values.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import rgamma

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.solver.algebra.pencil import system_of
from subdiffx.solver.method import Method, series_depth
from subdiffx.solver.temporal.grid import graded
from subdiffx.solver.temporal.steppers import STEPPERS
from subdiffx.studies.paper import nodes
from subdiffx.studies.paper.examples import Example, Term


@dataclass(frozen=True)
class Setup:
    """One run. `depth` is m, by default ⌈3/α⌉. The scheme "l2" has no series: it steps u − u₀."""

    example: Example
    alpha: float
    cells: int
    steps: int
    grading: float = 1.0
    scheme: str = "bdf3-l2"
    depth: int | None = None

    @property
    def cost(self) -> float:
        """A rough measure of the work. Changing steps need several iterations for each solve."""
        return float(self.cells**self.example.dim * self.steps * (1 if self.grading == 1 else 4))


class PublishedScheme:
    """A run on this rank alone. Its vectors are in the order of the degrees of freedom."""

    def __init__(self, setup: Setup) -> None:
        self._setup, example = setup, setup.example
        discrete = Discrete(example.problem(setup.alpha, setup.cells), 1)
        self._system = system_of(discrete, {})
        self.positions = nodes.positions(discrete.space.V, example, setup.cells)
        self.times = graded(1.0, setup.steps, setup.grading)
        series = Method(decomposition="series", depth=setup.depth)
        self.depth = 0 if setup.scheme == "l2" else series_depth(series, setup.alpha)

        x = example.ticks(setup.cells)
        self._initial = example.product(example.initial(x))[self.positions]
        self._shapes = np.array([self._projected(term, x)[self.positions] for term in example.terms])
        self._laplacians = np.array([example.dim * term.g.curvature for term in example.terms])
        self._powers = np.array([term.power for term in example.terms])

    def remainders(self) -> Iterator[Array]:
        """V at each of `times[1:]`."""
        setup, system = self._setup, self._system
        stepper = STEPPERS[setup.scheme](system, setup.alpha, self.times)
        order = 0 if setup.scheme == "l2" else (self.depth + 1) * setup.alpha - 1
        loads = np.array([system.mass(shape) for shape in self._shapes])
        no_source = np.zeros((1, system.size))
        for factors in self._factors(self.depth, order, self.times[1:, None]):
            yield stepper.advance(no_source, factors[None] @ loads)[0]

    def known(self, t: float) -> Array:
        """U − V."""
        values = self._initial.copy()
        for level in range(self.depth):
            values += self._factors(level, (level + 1) * self._setup.alpha, t) @ self._shapes
        return values

    def _factors(self, level: int, order: float, t: float | Array) -> Array:
        """What multiplies each term's shape in I^order Δ^level f̃."""
        powers = self._powers + order
        factors: Array = self._laplacians**level * t**powers * rgamma(powers + 1)
        return factors

    def _projected(self, term: Term, x: Array) -> Array:
        """Π_L of a term's shape, on the lattice."""
        example = self._setup.example
        q = np.arange(1.0, example.modes + 1)
        on_axis = np.sin(np.outer(x, q)) @ term.g.coefficients(q) if example.modes else term.g(x)
        return term.amplitude * example.product(on_axis)


def final_values(setup: Setup) -> Array:
    """U at t = 1, on the lattice."""
    run = PublishedScheme(setup)
    (remainder,) = deque(run.remainders(), maxlen=1)
    return nodes.on_lattice(run.known(1.0) + remainder, run.positions)
