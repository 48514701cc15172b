"""Refusing a film that conducts too well to be computed."""

import itertools

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, Node, evaluate
from subdiffx.forms.geometry import CellMap
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.space import Space
from subdiffx.problem.equation import Equation, key_of
from subdiffx.runtime.parallel import agreed

# Of transfer · h/D. A node's row adds the film to the diffusion, of which four digits are left at this ratio.
_MOST_BIOT = 1e12


def require_resistance(space: Space, equation: Equation, end: float) -> None:
    """Compares each film with the cells on one of its sides, at the final time. Collective."""
    for film in equation.films:
        regions = list(space.regions(key_of(equation.diffusivity), equation.diffusivity))
        with agreed(space.comm):
            for patch, (D, cells) in itertools.product(space.on_film(film).patches(), regions):
                beside = patch.rows(np.isin(patch.cells, cells))
                if beside.cells.size and _biot(film.transfer.node, D[0][0].node, beside, end) > _MOST_BIOT:
                    raise film.transfer.fault(
                        f"the film conducts over {_MOST_BIOT:.0e} times better than the cells beside it, so "
                        f"rounding would hide them. For perfect contact, remove {film.key}."
                    )


def _biot(transfer: Node, diffusivity: Node, patch: Patch, t: float) -> float:
    """The largest transfer · h/D where D is positive, with 1 for every species."""
    variables = patch.variables(t=t, **{UNKNOWN + name: 1.0 for name in diffusivity.unknowns})
    D, sizes = evaluate(diffusivity, variables), CellMap(patch.mesh).diameters(patch.cells)[:, None]
    return float(np.max(evaluate(transfer, variables) * sizes / np.where(D > 0, D, np.inf)))
