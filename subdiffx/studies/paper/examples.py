"""The paper's examples: ∂ᵅu − Δu = f on (0, length)ᵈ up to t = 1, with zero boundary values.

In each, f̃ = f + Δu₀ is a sum of products g(x) g(y) with g'' a multiple of g. That gives Δˡf̃ and
the sine coefficients in closed form.
"""

import functools
import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from subdiffx.meshes import interval, rectangle
from subdiffx.problem.problem import Problem
from subdiffx.runtime.arrays import Array


@dataclass(frozen=True)
class Sine:
    """g(x) = sin(k x)."""

    k: float

    @property
    def curvature(self) -> float:
        """g'' / g."""
        return -(self.k**2)

    def __call__(self, x: Array) -> Array:
        return np.sin(self.k * x)

    def coefficients(self, q: Array) -> Array:
        """The b_q of g = Σ b_q sin(q x) on (0, π), for a whole k."""
        return np.where(q == self.k, 1.0, 0.0)


@dataclass(frozen=True)
class Exponential:
    """g(x) = exp(k x)."""

    k: float

    @property
    def curvature(self) -> float:
        """g'' / g."""
        return self.k**2

    def __call__(self, x: Array) -> Array:
        return np.exp(self.k * x)

    def coefficients(self, q: Array) -> Array:
        """The b_q of g = Σ b_q sin(q x) on (0, π)."""
        return 2 / np.pi * q * (1 - (-1) ** q * math.exp(self.k * np.pi)) / (q**2 + self.k**2)


@dataclass(frozen=True)
class Term:
    """amplitude · t^power / Γ(power + 1) · g(x), times g(y) in two dimensions."""

    amplitude: float
    g: Sine | Exponential
    power: float = 0.0


@dataclass(frozen=True)
class Example:
    """`source` is f, `terms` add up to f̃, and u₀ is the product of `initial` over the axes.

    `modes` is the number L of sines on each axis in Π_L, or 0 where the paper does not project.
    """

    name: str
    dim: int
    length: float
    source: str
    initial: Sine
    terms: tuple[Term, ...]
    modes: int = 0

    def problem(self, alpha: float, cells: int) -> Problem:
        """The example as a user would state it, on this rank alone."""
        shape = interval if self.dim == 1 else rectangle
        domain = shape([(0, self.length)] * self.dim, cells, comm=MPI.COMM_SELF)
        initial = "*".join(f"sin({self.initial.k}*{axis})" for axis in "xy"[: self.dim])
        return Problem(domain, alpha, initial=initial, source=self.source)

    def ticks(self, cells: int) -> Array:
        """The coordinates of the nodes on each axis."""
        return np.linspace(0, self.length, cells + 1)

    def product(self, on_axis: Array) -> Array:
        """g(x) g(y) on the lattice, or g(x) in one dimension, from g on one axis."""
        return functools.reduce(np.multiply.outer, [on_axis] * self.dim)


EXAMPLE_1 = Example(
    "Example 1", 1, 2 * math.pi, "sin(x)", Sine(0.5), (Term(1, Sine(1)), Term(-1 / 4, Sine(0.5)))
)
EXAMPLE_2 = Example(
    "Example 2", 2, 2 * math.pi, "sin(x)*sin(y)", Sine(0.5), (Term(1, Sine(1)), Term(-1 / 2, Sine(0.5)))
)
EXAMPLE_3 = Example(
    "Example 3", 1, math.pi, "exp(x)", Sine(1), (Term(1, Exponential(1)), Term(-1, Sine(1))), modes=1000
)
EXAMPLE_4 = Example(
    "Example 4",
    2,
    math.pi,
    "1 + exp((x + y)/sqrt(2))",
    Sine(1),
    (Term(1, Exponential(0)), Term(1, Exponential(math.sqrt(0.5))), Term(-2, Sine(1))),
    modes=1000,
)
# Its solution is u = tᵅ sin x, at this order.
FIGURE_ALPHA = 0.1
FIGURE_EXAMPLE = Example(
    "Figure 1",
    1,
    2 * math.pi,
    "(gamma(1 + alpha) + t**alpha)*sin(x)",
    Sine(0),
    tuple(Term(math.gamma(1 + FIGURE_ALPHA), Sine(1), power) for power in (0, FIGURE_ALPHA)),
)
