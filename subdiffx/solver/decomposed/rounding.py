"""What rounding still costs where the coefficients or the times span very many decades."""

import numpy as np

from subdiffx.problem.equation import Name
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.contrast import EPSILON, REMEDY, swamped
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.decomposed.forcing import Forcing
from subdiffx.solver.decomposed.trajectory import Trajectory

_NOTABLE = 1e-5
_MODES = 3
_MOST_BIOT = 1e10


def stiffness_notes(system: ScaledPencil, basis: Basis, rate: float) -> list[str]:
    """A warning if the slowest modes are off, or an error if no digit of them is left. Collective.

    `rate` is T^(−α). With K in its difference form, what is left is the rounding of its entries, which
    shows under extreme anisotropy, and that of the modes themselves.
    """
    pencil, loss = system.pencil, 0.0
    if not pencil.refines:
        return []
    for mode, eigenvalue in zip(*_slowest(basis, skip=pencil.constant is not None), strict=True):
        gross = pencil.differences.gross_energy(mode, pencil.diagonal)
        true = mode @ system.stiffness(mode)
        gross, true = summed(pencil.comm, np.array([gross, true]))
        loss = max(loss, (EPSILON * system.factor * gross + abs(true - eigenvalue)) / (eigenvalue + rate))
    if loss > 1:
        raise swamped()
    note = f"rounding may put the slowest part of the solution off by {loss:.0e} of its size. {REMEDY}"
    return [note] if loss > _NOTABLE else []


def transfer_notes(
    system: ScaledPencil, basis: Basis, rate: float, conductances: dict[Name, float]
) -> list[str]:
    """`conductances` holds the integral of the transfer coefficient for each flux, over the volume."""
    slowest = np.sort(basis.eigenvalues)[int(system.pencil.constant is not None) :][:1] + rate
    return [
        f"the flux through {name} is lost in rounding, since its transfer coefficient is so large. "
        "Give that part a value instead."
        for name, conductance in conductances.items()
        if slowest.size and conductance > _MOST_BIOT * slowest[0]
    ]


def drift_notes(
    system: ScaledPencil, forcing: Forcing, trajectory: Trajectory, alpha: float, end: float
) -> list[str]:
    """A warning if the rounding of the loads has added up, once the trajectory is at its end. Collective.

    That takes sources and sinks that all but cancel, a body that is all but sealed, and a long time.
    """
    pencil, reduction = system.pencil, trajectory.reduction
    if EPSILON * system.factor * pencil.stiffest * end**alpha < _NOTABLE:
        return []
    times = end * np.array([0.382, 0.618, 1])
    factors = abs(forcing.known(times) + forcing.rest(times))
    factors[:, -1] = 0  # the initial data
    modes, eigenvalues = _slowest(reduction.basis, skip=False)
    if pencil.constant is not None and forcing.separable:
        factors[:, reduction.loads[:, 0] == 0] = 0  # these were found to be balanced
    loads = factors @ abs(forcing.profiles.load)
    loads += 0 if forcing.separable else abs(forcing.nonseparable_rest(times).load)
    gross = pencil.inner(loads, abs(modes)).max(axis=0)
    drift = np.max(4 * EPSILON * gross / (eigenvalues + end**-alpha), initial=0)
    size = max(trajectory.known_size(), pencil.full_mass.norm(trajectory.field(end)))
    if not drift > _NOTABLE * size > 0:
        return []
    return [
        f"rounding in the sources and fluxes, which all but cancel, may shift the solution by "
        f"{drift / size:.0e} of its size by the end. End sooner."
    ]


def _slowest(basis: Basis, skip: bool) -> tuple[Array, Array]:
    """A few modes and their eigenvalues. The first, which is the constant if there is one, may be skipped."""
    chosen = skip + np.argsort(basis.eigenvalues[skip:])[:_MODES]
    return basis.rotation[:, chosen].T @ basis.vectors, basis.eigenvalues[chosen]
