"""Whether the cells are small enough for the flow."""

import numpy as np

from subdiffx.expressions.tree import Node, evaluate
from subdiffx.forms.general.analysis import regularised
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.geometry import CellMap, place
from subdiffx.forms.quadrature import Patch
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import worst

_LIMIT = 1.01  # a mesh that is made for the number 1 must not draw a warning by rounding
_INFINITE = 1e12  # beyond this, D is zero or only its rounding


class Peclet:
    """Follows the largest cell Péclet number, |v| h / (2 p D), above which the solution may oscillate.

    h and D are the cell's length and the diffusivity along the flow, and p is the elements' degree.
    On an interval with p = 1, Galerkin's method is free of oscillation up to 1 (Donea and Huerta,
    Finite Element Methods for Flow Problems, chapter 2).

    Attributes:
        worst: The largest number so far, its cell's length along the flow, and its x, y and z.
    """

    def __init__(
        self, assembler: Assembler, row: int, velocity: list[Datum], diffusivity: list[Datum]
    ) -> None:
        self._assembler, self._key, self.row = assembler, velocity[0].key, row
        self._velocity = [regularised(entry.node) for entry in velocity]
        self._diffusivity = [regularised(entry.node) for entry in diffusivity]
        nodes = [*self._velocity, *self._diffusivity]
        self._unknowns = frozenset().union(*(node.unknowns for node in nodes))
        self.steady = not (self._unknowns or any(node.in_time for node in nodes))
        self._due = True
        self.worst: Array = np.zeros(5)

    def look(self, at: StageValues) -> None:
        """At the solution at one time. Collective."""
        if not self._due:
            return
        self._due = not self.steady
        patches = self._assembler.each_patch() if self.steady else self._assembler.patches
        candidates = [self.worst, *(self._largest(at, patch) for patch in patches)]
        found = worst(self._assembler.space.comm, candidates)
        assert found is not None
        self.worst = found

    def _largest(self, at: StageValues, patch: Patch) -> Array:
        """The largest number in a patch, in the form of `worst`."""
        space = self._assembler.space
        variables = at.variables(patch, self._unknowns)

        def cell_means(nodes: list[Node]) -> Array:
            """As (entries, cells)."""
            shape = 1, *patch.weights.shape
            values = [np.broadcast_to(evaluate(node, variables), shape)[0] for node in nodes]
            return np.array([entry.mean(axis=1) for entry in values])

        v, D = cell_means(self._velocity), cell_means(self._diffusivity)
        speed_squared = (v**2).sum(axis=0)
        if len(D) == 1:
            vDv = D[0] * speed_squared
        else:
            vDv = np.einsum("ic,ijc,jc->c", v, D.reshape(len(v), len(v), -1), v)
        corners = CellMap(space.mesh).nodes(patch.cells)[: space.gdim]
        speed_times_length = np.ptp(np.einsum("inc,ic->nc", corners, v), axis=0)
        degree = space.V.element.basix_element.degree
        with np.errstate(all="ignore"):
            numbers = np.nan_to_num(speed_times_length * speed_squared / (2 * degree * abs(vDv)))
        cell = int(numbers.argmax())
        length = speed_times_length[cell] / (np.sqrt(speed_squared[cell]) or 1)
        return np.array([numbers[cell], length, *patch.x[:, cell].mean(axis=1)])

    @property
    def too_large(self) -> bool:
        """A tolerance in space bounds any oscillation."""
        return bool(self.worst[0] > _LIMIT) and not self._assembler.space.domain.tolerance

    def warning(self) -> str:
        number, length = self.worst[:2].tolist()
        where = place(self.worst[2:], self._assembler.space.gdim, digits=3)
        remedy = (
            f"Make the cells there at most {length / number:.2g} long along the flow, or give mesh.tolerance."
        )
        if number > _INFINITE:
            number, remedy = np.inf, "Nothing diffuses there: add a small diffusivity."
        return (
            f"the mesh is too coarse for {self._key}: the cell Péclet number is {number:.3g} near {where}, "
            f"so the solution may oscillate. {remedy}"
        )
