"""The matrices of a problem whose operator is linear, symmetric and fixed in time."""

from collections.abc import Mapping
from functools import partial

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.matrices import Stiffness
from subdiffx.solver.algebra.pencil import Pencil, ScaledPencil, mass_of
from subdiffx.solver.algebra.petsc_options import OptionValue


def system_of(discrete: Discrete, options: Mapping[str, OptionValue]) -> ScaledPencil:
    """M and K. Problems that share a cache and differ in a constant D or c share the pencil. Collective."""
    space, mass, stiffness = discrete.space, mass_of(discrete), Stiffness.of(discrete.equations[0])

    def pencil() -> Pencil:
        K = stiffness.assemble(space, mass.matrix, discrete.cache.notes)
        row_sums = partial(stiffness.row_sums, space)
        return Pencil(mass, K, row_sums, space.tdim, stiffness.seals(space), options)

    return ScaledPencil(
        discrete.cache.get("pencil", stiffness.key, pencil), stiffness.factor, stiffness.offset
    )
