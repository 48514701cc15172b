"""The modes of a problem: −∇·(D∇φ) + c φ = λ · capacity · φ, with its boundary conditions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from subdiffx.expressions.tree import ZERO
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.matrices import Stiffness
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Equation, Regional, key_of
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import agreed
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.algebra.operators import system_of
from subdiffx.solver.algebra.pencil import Mass, Pencil, ScaledPencil, mass_of
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.algebra.projection import lowest_modes


@dataclass(frozen=True)
class Spectrum:
    """Rising eigenvalues, and a row of owned entries for each, with ∫ capacity · φ² = 1.

    A mode's time scale is 1/z at the z for which the storage terms' symbol is |λ|. On the paper's
    model that is λ^(−1/α). A mode with a negative λ grows on that scale.
    """

    eigenvalues: Array
    time_scales: Array
    vectors: Array


def spectrum_of(discrete: Discrete, count: int, options: Mapping[str, OptionValue]) -> Spectrum:
    """At least `count` modes, unless the mesh has fewer. Each is largest where it is positive. Collective."""
    equation = discrete.equations[0]
    if discrete.statement.has_species:
        raise InputError(
            "this model has species, and modes are found for one unknown. State it under [model]."
        )
    if obstacle := next(_obstacles(equation), None):
        raise InputError(f"this model has no modes: {obstacle}")
    with one_thread():
        system = _system(discrete, options) if discrete.departure() else system_of(discrete, options)
        basis = lowest_modes(system.pencil, count)
    for vector in basis.vectors:
        top, bottom = (discrete.comm.allreduce(v.max(initial=0), MPI.MAX) for v in (vector, -vector))
        vector *= 1 if top >= bottom else -1
    eigenvalues = system.eigenvalues(basis.eigenvalues)
    return Spectrum(eigenvalues, _time_scales(equation, abs(eigenvalues)), basis.vectors)


def _obstacles(equation: Equation) -> Iterator[str]:
    for vector in equation.velocity.values():
        yield (
            f"{vector[0].key} is not 0, so its operator is not symmetric, and its eigenfunctions would be "
            "neither real nor orthogonal. Set the velocity to 0 for the modes of diffusion alone."
        )
    for datum in (d for d in equation.data() if d.node.unknowns):
        yield (
            f"{datum.key} depends on u. Put in the value of u that is of interest, and give what is "
            "proportional to u as a reaction or a transfer."
        )
    for datum in (d for d in equation.coefficients() if d.node.in_time):
        yield f"{datum.key} varies in time, and so would they. Put in the time that is of interest."
    several = len(equation.storage) > 1
    for term in equation.storage:
        for regions in (term.order, term.tempering, *[term.capacity] * several):
            if _number(regions) is None:
                yield f"{key_of(regions)} varies in space, so no shape lasts as it decays. Give one number."


def _number(regions: Regional[Datum]) -> float | None:
    nodes = {datum.node for datum in regions.values()}
    return None if len(nodes) > 1 or (node := nodes.pop()).names else float(node.value)


def _system(discrete: Discrete, options: Mapping[str, OptionValue]) -> ScaledPencil:
    """With a capacity, or a negative reaction. A multiple of the capacity keeps the pencil definite."""
    equation, space, M = discrete.equations[0], discrete.space, mass_of(discrete).matrix
    capacity = equation.storage[0].capacity
    C, least_capacity = _weighted_mass(space, M, capacity, whole=True)
    if least_capacity <= 0:
        raise InputError(
            f"{key_of(capacity)} is {least_capacity:.3g} somewhere. Make it positive everywhere."
        )
    R, least_reaction = _weighted_mass(space, M, equation.reaction, whole=False)
    shift = max(0.0, -least_reaction / least_capacity)
    R.axpy(shift, C, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    none = Datum(key_of(equation.reaction), 0, ZERO)
    stiffness = Stiffness.of(replace(equation, reaction={DEFAULT: none}))
    K, mass = stiffness.assemble(space, M, discrete.cache.notes), Mass(C, space.fixed)
    K.axpy(1 / stiffness.factor, R, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    sums = stiffness.row_sums(space) + mass.product(R, np.ones(space.size)) / stiffness.factor
    sealed = stiffness.seals(space) and not space.comm.allreduce(sums.any(), MPI.LOR)
    return ScaledPencil(Pencil(mass, K, lambda: sums, space.tdim, sealed, options), stiffness.factor, -shift)


def _weighted_mass(
    space: Space, M: PETSc.Mat, weight: Regional[Datum], whole: bool
) -> tuple[PETSc.Mat, float]:
    """∫ weight · u v dx with the pattern of M, and the weight's least value."""
    A, least = M.duplicate(), np.inf
    for datum, cells in space.regions(key_of(weight), weight, whole=whole):
        rule = space.resolved(datum, datum.node, space.on_cells(cells))
        with agreed(space.comm):
            for patch in rule.patches():
                values, dofs = finite_values(datum, datum.node, patch), np.ascontiguousarray(patch.dofs)
                A.setValuesLocalRCV(dofs, dofs, patch.blocks(values).reshape(len(dofs), -1), addv=True)
                least = min(least, float(np.min(values)))
    A.assemble()
    return A, space.comm.allreduce(least, MPI.MIN)


def _time_scales(equation: Equation, rates: Array) -> Array:
    """By bisection on log z."""
    given = [[_number(part) for part in (t.capacity, t.order, t.tempering)] for t in equation.storage]
    terms = [((c or 1) / (given[0][0] or 1), alpha or 1, tempering or 0) for c, alpha, tempering in given]

    def symbol(log: Array, capacity: float, alpha: float, tempering: float) -> Array:
        if not tempering:
            return capacity * np.exp(alpha * log)
        return capacity * tempering**alpha * np.expm1(alpha * np.logaddexp(0, log - np.log(tempering)))

    logs = np.zeros(rates.size)
    with np.errstate(over="ignore"):
        for step in 1024 * 0.5 ** np.arange(64):
            logs += np.where(np.sum([symbol(logs, *term) for term in terms], axis=0) < rates, step, -step)
        return np.where(rates > 0, np.exp(-logs), np.inf)
