"""The weak forms of the mass matrix M and the stiffness matrix K."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from subdiffx.expressions.tree import ZERO
from subdiffx.forms.jit import compiled_form
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values, require
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Equation, Name, Tensor, key_of
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed


def mass_matrix(space: Space) -> PETSc.Mat:
    """M = ∫ u v dx. Collective."""
    u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
    M = assemble_matrix(compiled_form(space.integral(u * v), space.comm))
    M.assemble()
    return M


@dataclass(frozen=True)
class Stiffness:
    """K = ∫ D ∇u·∇v + c u v dx + ∫ k u v ds, as factor · K₀ + offset · M.

    A constant D and a constant c are kept out of K₀, so that a fit can change them at no cost.
    Two equations with the same `key` have the same K₀.
    """

    equation: Equation
    factor: float
    offset: float
    holds_diffusivity: bool  # whether K₀ does
    holds_reaction: bool
    key: tuple[Any, ...]

    @classmethod
    def of(cls, equation: Equation) -> "Stiffness":
        scalar = {name: D[0][0] if len(D) == 1 else None for name, D in equation.diffusivity.items()}
        factor, offset = _constant(scalar, strict=True), _constant(equation.reaction, strict=False)
        varying: list[Datum] = [part.transfer for part in equation.boundary if part.transfer]
        if offset is None:
            varying += equation.reaction.values()
        if factor is None:
            varying += [entry for D in equation.diffusivity.values() for row in D for entry in row]
        holds = factor is None, offset is None
        key = (*holds, factor if varying else None, *(d.node for d in varying))
        return cls(equation, factor or 1.0, offset or 0.0, *holds, key)

    def assemble(self, space: Space, M: PETSc.Mat, notes: list[str]) -> PETSc.Mat:
        """K₀, with the pattern of M. Collective."""
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        D = diffusivity(space, self.equation) if self.holds_diffusivity else 1
        a = ufl.inner(D * ufl.grad(u), ufl.grad(v))
        if self.holds_reaction:
            a += self._reaction(space) * u * v
        K = M.duplicate()
        assemble_matrix(K, compiled_form(space.integral(a), space.comm))
        for part in self.equation.boundary:
            if not part.transfer:
                continue
            with agreed(space.comm):
                for patch in space.on_facets(space.facets[part.name]).patches():
                    blocks = patch.blocks(_not_negative(part.transfer, patch) / self.factor)
                    dofs = np.ascontiguousarray(patch.dofs)
                    K.setValuesLocalRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)
        K.assemble()
        return K

    def row_sums(self, space: Space) -> Array:
        """K₀ times the constant 1, free of the rounding of the diffusion term. Collective."""
        sums = np.zeros(space.size)
        if self.holds_reaction:
            c = self._reaction(space)
            sums += space.on_cells().vector(
                lambda patch: c.x.array[c.function_space.dofmap.list[patch.cells]]
            )
        for part in self.equation.boundary:
            if part.transfer:
                rule = space.on_facets(space.facets[part.name])
                sums += rule.vector(partial(_not_negative, part.transfer)) / self.factor
        return sums

    def seals(self, space: Space) -> bool:
        """Whether K₀ sends constants to zero. Collective."""
        parts = [p for p in self.equation.boundary if p.fixed or (p.transfer and p.transfer.node != ZERO)]
        is_open = self.holds_reaction or any(space.facets[part.name].size for part in parts)
        return not space.comm.allreduce(is_open, MPI.LOR)

    def _reaction(self, space: Space) -> fem.Function:
        c, values = space.coefficient()
        for datum, cells in space.regions(key_of(self.equation.reaction), self.equation.reaction):
            with agreed(space.comm):
                for patch in space.on_cells(cells).patches():
                    values[c.function_space.dofmap.list[patch.cells]] = (
                        _not_negative(datum, patch) / self.factor
                    )
        return c


def diffusivity(space: Space, equation: Equation) -> fem.Function:
    """A diffusivity that depends on neither t nor u, checked, for `space.integral`. Collective."""
    tensor = any(len(D) > 1 for D in equation.diffusivity.values())
    function, values = space.coefficient((space.gdim, space.gdim) if tensor else ())
    for D, cells in space.regions(key_of(equation.diffusivity), equation.diffusivity, whole=True):
        if len(D) not in (1, space.gdim):
            raise D[0][0].fault(f"give a {space.gdim} × {space.gdim} matrix for this mesh, or a scalar.")
        with agreed(space.comm):
            for patch in space.on_cells(cells).patches():
                local = positive_definite(D, patch)
                if len(D) == 1:
                    local = local * np.eye(space.gdim) if tensor else local[..., 0, 0]
                values[function.function_space.dofmap.list[patch.cells]] = local
    return function


def _constant(regions: Mapping[Name, Datum | None], strict: bool) -> float | None:
    """The coefficient's value, if it is one number everywhere."""
    datum = regions.get(DEFAULT)
    if len(regions) > 1 or datum is None or datum.node.names:
        return None
    if datum.node.value < 0 or (strict and datum.node.value < 1 / limits.NUMBER_SIZE):
        raise datum.fault("make it positive." if strict else "make it zero or positive.")
    return float(datum.node.value)


def _not_negative(datum: Datum, patch: Patch) -> Array:
    values = finite_values(datum, datum.node, patch)
    require(datum, patch, values >= 0, "it is negative at {place}. Make it zero or positive everywhere.")
    return values


def positive_definite(D: Tensor, patch: Patch, t: float | None = None) -> Array:
    """The checked values, as (cells, points, n, n). A scalar has n = 1."""
    datum = D[0][0]
    values = np.array([[finite_values(entry, entry.node, patch, t) for entry in row] for row in D])
    values = values.transpose(2, 3, 0, 1)
    if len(D) == 1:
        require(
            datum, patch, values[..., 0, 0] > 0, "it is not positive at {place}. Make it positive everywhere."
        )
        return values
    skew = abs(values - values.swapaxes(2, 3)).max(axis=(2, 3))
    symmetric = skew <= 1e-12 * abs(values).max(axis=(2, 3))
    require(datum, patch, symmetric, "it is not symmetric at {place}. Make the entries ij and ji equal.")
    definite = np.linalg.eigvalsh(values)[..., 0] > 0
    require(
        datum, patch, definite, "it is not positive definite at {place}. Make all its eigenvalues positive."
    )
    return values
