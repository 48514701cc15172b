"""What rounding costs where the coefficients span very many decades."""

import numpy as np

from subdiffx.runtime.errors import SolveError
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.decomposed.model import Model

_ENTRY_ERROR = 2e-17  # the typical relative rounding in a row sum of K
_NOTABLE = 1e-4
_MODES = 3
_MOST_BIOT = 1e10


def rounding_notes(model: Model, basis: Basis) -> list[str]:
    """Warnings, or an error if no digit can be trusted. Collective.

    Rounding in K acts like a reaction of about ε K_ii. It shows in a slow mode that lives where K is
    large: in a very conductive inclusion, or behind a membrane that is all but sealed.
    """
    pencil, notes = model.pencil, []
    exact = int(pencil.constant is not None)
    slowest = exact + np.argsort(basis.eigenvalues[exact:])[:_MODES]
    rates = basis.eigenvalues[slowest] + model.end**-model.alpha
    diagonal = model.system.factor * pencil.K.getDiagonal().array
    reactions = pencil.inner((basis.rotation[:, slowest].T @ basis.vectors) ** 2, diagonal)
    loss = _ENTRY_ERROR * np.max(reactions / rates, initial=0)
    remedy = (
        "Narrow the range of the diffusivity, the transfer coefficients or the cell sizes, or end sooner."
    )
    if loss > 1:
        raise SolveError(f"rounding swamps the slowest part of the solution. {remedy}")
    if loss > _NOTABLE:
        notes.append(
            f"rounding may put the slowest part of the solution off by {loss:.0e} of its size. {remedy}"
        )
    volume, *conductances = model.sizes()
    for name, conductance in zip(model.observed.fluxes, conductances, strict=True):
        if rates.size and conductance > _MOST_BIOT * volume * rates[0]:
            notes.append(
                f"the flux through {name} is lost in rounding, since its transfer coefficient is so large. "
                "Give that part a value instead."
            )
    return notes
