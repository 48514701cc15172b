"""The modes of a problem: −∇·(D∇φ) + c φ = λ · capacity · φ, with its boundary conditions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.storage import kernel_of
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation, Regional, key_of
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.algebra.pencil import system_of, weighted_system_of
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.algebra.projection import lowest_modes

_LOG_RANGE = 650.0  # symbols are evaluated within exp(±650), which leaves room for their own numbers


@dataclass(frozen=True)
class Spectrum:
    """Rising eigenvalues, and a row of owned entries for each, with ∫ capacity · φ² = 1.

    A mode's time scale is 1/z at the z for which the storage terms' symbol is |λ|. On the paper's
    model that is λ^(−1/α). A mode with a negative λ grows on that scale. Decay adds to the
    rate z of the one, and takes from that of the other.
    """

    eigenvalues: Array
    time_scales: Array
    vectors: Array


def spectrum_of(discrete: Discrete, count: int, options: Mapping[str, OptionValue]) -> Spectrum:
    """At least `count` modes, unless the mesh has fewer. Each is largest where it is positive. Collective."""
    equation = discrete.equations[0]
    if discrete.statement.unbounded:
        raise InputError("an interval without a far end has no modes. Give mesh.bounds a far end.")
    if discrete.statement.has_species:
        raise InputError(
            "this model has species, and modes are found for one unknown. State it under [model]."
        )
    if obstacle := next(_obstacles(equation), None):
        raise InputError(f"this model has no modes: {obstacle}")
    with one_thread():
        build = weighted_system_of if discrete.departure() else system_of
        system = build(discrete, options)
        basis = lowest_modes(system.pencil, count)
    for vector in basis.vectors:
        top, bottom = (discrete.comm.allreduce(v.max(initial=0), MPI.MAX) for v in (vector, -vector))
        vector *= 1 if top >= bottom else -1
    eigenvalues = system.eigenvalues(basis.eigenvalues)
    return Spectrum(eigenvalues, _time_scales(equation, eigenvalues), basis.vectors)


def _obstacles(equation: Equation) -> Iterator[str]:
    """Why the solution is no sum of shapes that each keep their form."""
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
        for regions in (term.order, term.tempering, term.rate, term.spread, *[term.capacity] * several):
            if regions and _number(regions) is None:
                yield f"{key_of(regions)} varies in space, so no shape lasts as it decays. Give one number."


def _number(regions: Regional[Datum]) -> float | None:
    """The value, if it is one number everywhere."""
    nodes = {datum.node for datum in regions.values()}
    return None if len(nodes) > 1 or (node := nodes.pop()).names else float(node.value)


def _time_scales(equation: Equation, eigenvalues: Array) -> Array:
    """From the z at which the storage terms' symbol equals each |λ|, by bisection on log z.

    The symbol is Σₖ (cₖ/c₁) φₖ(z), with the capacities c. A capacity that varies is that of the only
    term, and is part of M. Decay multiplies every mode by exp(−decay · t).
    """
    first = _number(equation.storage[0].capacity) or 1
    terms = [(_number(term.capacity), kernel_of(term)) for term in equation.storage]
    logs = np.zeros(eigenvalues.size)
    with np.errstate(all="ignore"):
        # The steps reach beyond the logarithm of any double, and end below its last digit.
        for step in 1024 * 0.5 ** np.arange(64):
            z = np.exp(logs.clip(-_LOG_RANGE, _LOG_RANGE)) + 0j
            symbol = sum((1 if c is None else c / first) * k.symbol(z).real for c, k in terms if k)
            logs += np.where(symbol < abs(eigenvalues), step, -step)
        rates = np.where(eigenvalues == 0, 0, np.copysign(np.exp(logs), eigenvalues))
        return np.asarray(1 / abs(rates + equation.decay.node.value))
