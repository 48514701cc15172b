"""The Jacobian of a step: a sum of small matrices over the stages times large ones over the nodes."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import greatest, summed


class NoConvergence(SolveError):
    """A step's equations could not be solved. A shorter step may do."""


@dataclass(frozen=True)
class Coupling:
    """`stages` ⊗ `matrix`, from the species `column` to the equation `row`. If it `stores`, it is a ∂ᵅ."""

    stages: Array
    row: int
    column: int
    matrix: LocalMatrix
    stores: bool

    @property
    def size(self) -> float:
        """One number that stands for `stages`: the mean of its eigenvalues."""
        return float(self.stages.trace()) / len(self.stages)


class StageSystem:
    """Vectors are (stages, species, owned nodes). The `fixed` nodes of each species stay out. Collective."""

    def __init__(self, layout: NodeLayout, fixed: Mask, couplings: Iterable[Coupling]) -> None:
        self.layout, self.fixed = layout, fixed
        self.parts = list(couplings)
        joined: dict[tuple[int, int, LocalMatrix], Coupling] = {}
        for part in self.parts:
            key = part.row, part.column, part.matrix
            joined[key] = replace(part, stages=part.stages + joined[key].stages) if key in joined else part
        self.couplings = list(joined.values())

    def __call__(self, x: Array) -> Array:
        """The product, on fixed nodes too."""
        return self.layout.owned(self.on_local(self.layout.ghosted(x)))

    def on_local(self, x: Array) -> Array:
        product = np.zeros(x.shape)
        for part in self.couplings:
            product[:, part.row] += part.stages @ part.matrix(x[:, part.column])
        return product

    def diagonal(self, stores: bool) -> Array:
        """That of the time derivatives, or of the rest, for each species."""
        found = np.zeros((len(self.fixed), self.layout.local))
        for part in self.parts:
            if part.stores == stores and part.row == part.column:
                found[part.row] += part.size * part.matrix.diagonal
        return self.layout.owned(found)

    @cached_property
    def storing(self) -> Array:
        return self.diagonal(True)

    @cached_property
    def forcing(self) -> Array:
        return self.diagonal(False)

    def balance(self, x: Array, totals: Array, sealed: Mapping[int, int], before: Array) -> None:
        """Adjust the change x of the `sealed` species, so that their equations add up to `totals` exactly.

        Diffusion and flow move nothing in or out, but rounding in a solve would. That is put back in
        proportion to the solution, `before` + x. A constant would seed growth ahead of a front.

        `sealed` numbers those species from 0, by their rows. A reservoir's row has its species' number.
        """
        stages, local, count = len(x), self.layout.ghosted(x), max(sealed.values()) + 1
        shapes = abs(before + local)
        peaks = greatest(self.layout.comm, shapes.max(axis=2, initial=0))
        wanted = np.zeros((count, stages))
        for number in range(count):
            members = [row for row in sealed if sealed[row] == number]
            wanted[number] = totals[:, members].sum(axis=1)
            peaks[:, members] = peaks[:, members].max(axis=1, keepdims=True)
        shapes = np.divide(shapes, peaks[..., None], out=np.ones(shapes.shape), where=peaks[..., None] > 0)
        found = np.zeros((count, stages, count * stages + 1))
        for part in self.couplings:
            if part.row in sealed and not part.matrix.balanced:
                rows, sums = found[sealed[part.row]], part.matrix.column_sums
                rows[:, -1] += part.stages @ (local[:, part.column] @ sums)
                if part.column in sealed:
                    first = sealed[part.column] * stages
                    rows[:, first : first + stages] += part.stages * (shapes[:, part.column] @ sums)
        sums = summed(self.layout.comm, found).reshape(count * stages, -1)
        with suppress(np.linalg.LinAlgError):
            amounts = np.linalg.solve(sums[:, :-1], wanted.ravel() - sums[:, -1]).reshape(count, stages)
            for row, number in sealed.items():
                x[:, row] += amounts[number, :, None] * shapes[:, row, : x.shape[2]]


class StageSolver(Protocol):
    """All collective."""

    exact: bool  # whether its solutions are right to rounding, and a new Jacobian costs it little
    shortfall: float  # the error that the last solution may have beyond `allowed`, relative to its size

    def solve(self, system: StageSystem, b: Array, allowed: Array, relative: float) -> Array:
        """x, with an error of at most `allowed` in each species, or `relative` to its own size."""

    def repeat(self, system: StageSystem, b: Array) -> Array:
        """x, for a system whose solution is much like the last one. It is not checked."""

    def restart(self) -> None:
        """Prepare for another pass, which begins with short steps again."""

    def notes(self) -> list[str]: ...

    def summary(self) -> dict[str, Any]: ...
