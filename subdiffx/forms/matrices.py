"""The model as a symmetric pair of matrices (K, M), where it is one: the paper's engine and the modes.

If one species obeys a linear equation without flow, whose coefficients are constant in time, then the
weak form of `general.weak_form` is M ∂ᵅu + K u = load, with

    M = ∫ capacity u v dx,        K = ∫ D∇u·∇v + c u v dx + ∫ k u v ds + ∫ k [u] [v] ds.

c is the reaction, and k the transfer coefficient: of parts of the boundary, and of films. The forms
are those of `general.assembly`, and the checks those of `requirements`. Coefficients are evaluated
region by region, and nothing but the matrices is kept.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from subdiffx.expressions.tree import ZERO, Values
from subdiffx.forms import requirements
from subdiffx.forms.general.assembly import ByRule, DistributedMatrix, FormKind
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.requirements import Requirement, checked_values
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Equation, Name, Regional, Tensor, key_of
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array


def mass_matrix(space: Space) -> PETSc.Mat:
    """∫ u v dx. Collective."""
    M = DistributedMatrix(space)
    M.add_on_cells({"mass": None})
    return M.finished()


def weighted_mass_matrix(
    space: Space, M: PETSc.Mat, weight: Regional[Datum], *required: Requirement
) -> tuple[PETSc.Mat, float]:
    """∫ weight u v dx with the nonzeros of M, and the weight's least value. Collective.

    A jump of the weight within a cell is resolved. A weight of which anything is `required` must be
    given everywhere.
    """
    least = np.inf

    def values(datum: Datum, patch: Patch) -> list[Array]:
        nonlocal least
        found = checked_values([datum], required, patch)
        least = min(least, float(found[0].min()))
        return found

    A = DistributedMatrix(space, like=M)
    for datum, cells in space.regions(key_of(weight), weight, whole=bool(required)):
        A.add_on_patches(space.resolved(datum, datum.node, space.on_cells(cells)), partial(values, datum))
    return A.finished(), space.comm.allreduce(least, MPI.MIN)


@dataclass(frozen=True)
class Stiffness:
    """K as `factor` · K₀ + `offset` · M, for a capacity of 1 and a reaction that is nowhere negative.

    A constant D is the factor and a constant c the offset, so that a fit can change them at no cost.

    Attributes:
        holds_diffusivity: Whether D varies, and so is part of K₀.
        holds_reaction: The same for c.
        key: Two equations with the same key have the same K₀.
    """

    equation: Equation
    factor: float
    offset: float
    holds_diffusivity: bool
    holds_reaction: bool
    key: tuple[Any, ...]

    @classmethod
    def of(cls, equation: Equation) -> "Stiffness":
        scalar = {name: D[0][0] if len(D) == 1 else None for name, D in equation.diffusivity.items()}
        factor = _constant(scalar, may_vanish=False)
        offset = _constant(equation.reaction, may_vanish=True)
        held: list[Datum] = [part.transfer for part in equation.boundary if part.transfer]
        held += [film.transfer for film in equation.films]
        if offset is None:
            held += equation.reaction.values()
        if factor is None:
            held += [entry for D in equation.diffusivity.values() for row in D for entry in row]
        holds = factor is None, offset is None
        # What K₀ holds besides diffusion is divided by the factor.
        key = (*holds, factor if held else None, *(datum.node for datum in held))
        return cls(equation, factor or 1.0, offset or 0.0, *holds, key)

    def assemble(self, space: Space, M: PETSc.Mat) -> PETSc.Mat:
        """K₀, with the nonzeros of M. Collective."""
        terms = self._diffusion(space)
        if self.holds_reaction:
            terms["mass"] = self._reaction(space)
        K = DistributedMatrix(space, like=M)
        K.add_on_cells(terms)
        for rule, coefficient in self._transfer(space):
            K.add_on_patches(rule, coefficient)
        for film in self.equation.films:
            K.add_on_patches(space.on_film(film), partial(self._scaled, film.transfer))
        return K.finished()

    def row_sums(self, space: Space) -> Array:
        """K₀ times the constant 1, on the owned nodes, free of the diffusion term's rounding. Collective."""
        sums = np.zeros(space.size)
        for rule, coefficient in (*self._reaction(space), *self._transfer(space)):
            sums += rule.vector(lambda patch, entries=coefficient: entries(patch)[0])  # type: ignore[misc]
        return sums

    def seals(self, space: Space) -> bool:
        """Whether K₀ sends constants to zero. Collective."""
        parts = [p for p in self.equation.boundary if p.fixed or (p.transfer and p.transfer.node != ZERO)]
        is_open = self.holds_reaction or any(space.facets[part.name].size for part in parts)
        return not space.comm.allreduce(is_open, MPI.LOR)

    def _diffusion(self, space: Space) -> dict[FormKind, ByRule | None]:
        if not self.holds_diffusivity:
            return {"diffusion": None}
        given = self.equation.diffusivity
        size = max(map(len, given.values()))
        parts = []
        for D, cells in space.regions(key_of(given), given, whole=True):
            requirements.require_fitting(D, space.gdim)
            parts.append((space.on_cells(cells), partial(_diffusivity, D, size)))
        return {"diffusion" if size == 1 else "anisotropic": parts}

    def _reaction(self, space: Space) -> ByRule:
        given = self.equation.reaction
        regions = space.regions(key_of(given), given) if self.holds_reaction else ()
        return [(space.on_cells(cells), partial(self._scaled, datum)) for datum, cells in regions]

    def _transfer(self, space: Space) -> ByRule:
        return [
            (space.on_facets(space.facets[part.name]), partial(self._scaled, part.transfer))
            for part in self.equation.boundary
            if part.transfer
        ]

    def _scaled(self, datum: Datum, patch: Patch) -> list[Array]:
        """c or k as K₀ holds it."""
        (values,) = checked_values([datum], [requirements.NOT_NEGATIVE], patch)
        return [values / self.factor]


def _diffusivity(D: Tensor, size: int, patch: Patch) -> list[Values]:
    """The entries of D as a matrix of this size, row by row. A scalar stands on the diagonal."""
    entries = [entry for row in D for entry in row]
    values = checked_values(entries, requirements.of_diffusivity(len(entries)), patch)
    if len(D) == size:
        return list(values)
    return [values[0] if i == j else 0.0 for i in range(size) for j in range(size)]


def _constant(regions: Mapping[Name, Datum | None], may_vanish: bool) -> float | None:
    """The coefficient's value, if it is one number everywhere."""
    datum = regions.get(DEFAULT)
    if len(regions) > 1 or datum is None or datum.node.names:
        return None
    if datum.node.value < (0 if may_vanish else 1 / limits.NUMBER_SIZE):
        raise datum.fault("make it zero or positive." if may_vanish else "make it positive.")
    return float(datum.node.value)
