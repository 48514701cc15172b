"""Whether the cells are small enough for the flow."""

import numpy as np

from subdiffx.expressions.tree import evaluate
from subdiffx.forms.general.analysis import regularised
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.geometry import CellMap
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array


class Peclet:
    """Follows the largest cell Péclet number, |v| h / (2 p D), above which the solution may oscillate.

    h and D are the cell's length and the diffusivity along the flow, and p is the elements' degree.
    """

    def __init__(
        self, assembler: Assembler, row: int, velocity: list[Datum], diffusivity: list[Datum]
    ) -> None:
        self._assembler, self._key, self.row = assembler, velocity[0].key, row
        self._nodes = [[regularised(entry.node) for entry in entries] for entries in (velocity, diffusivity)]
        every = [node for nodes in self._nodes for node in nodes]
        self._unknowns = frozenset().union(*(node.unknowns for node in every))
        self.steady, self._due = not (self._unknowns or any(node.in_time for node in every)), True
        self.worst: Array = np.zeros(5)  # the number, the cell's diameter, and its place

    def look(self, at: StageValues) -> None:
        """At the solution at one time. Collective."""
        if not self._due:
            return
        self._due, space = not self.steady, self._assembler.space
        cell_map, found = CellMap(space.mesh), [tuple(self.worst)]
        for patch in self._assembler.each_patch() if self.steady else self._assembler.patches:
            variables, shape = at.variables(patch, self._unknowns), (1, *patch.weights.shape)
            v, D = (
                np.array(
                    [np.broadcast_to(evaluate(node, variables), shape)[0].mean(axis=1) for node in nodes]
                )
                for nodes in self._nodes
            )
            square = (v**2).sum(axis=0)
            along = (
                D[0] * square
                if len(D) == 1
                else np.einsum("ic,ijc,jc->c", v, D.reshape(len(v), len(v), -1), v)
            )
            reach = np.ptp(np.einsum("inc,ic->nc", cell_map.nodes(patch.cells)[: space.gdim], v), axis=0)
            with np.errstate(all="ignore"):
                numbers = np.nan_to_num(
                    reach * square / (2 * space.V.element.basix_element.degree * abs(along))
                )
            cell = int(numbers.argmax())
            diameter = reach[cell] / (np.sqrt(square[cell]) or 1)
            found.append((numbers[cell], diameter, *patch.x[:, cell].mean(axis=1)))
        self.worst = np.array(max(space.comm.allgather(max(found))))

    @property
    def too_large(self) -> bool:
        """A tolerance in space bounds any oscillation."""
        return bool(self.worst[0] > 1.01) and not self._assembler.space.domain.tolerance

    def warning(self) -> str:
        number, length, *place = self.worst.tolist()
        axes = "xyz"[: self._assembler.space.gdim]
        where = ", ".join(f"{axis} = {x:.3g}" for axis, x in zip(axes, place, strict=False))
        remedy = (
            f"Make the cells there at most {length / number:.2g} long along the flow, or give mesh.tolerance."
        )
        if number > 1e12:
            number, remedy = np.inf, "Nothing diffuses there: add a small diffusivity."
        return (
            f"the mesh is too coarse for {self._key}: the cell Péclet number is {number:.3g} near {where}, "
            f"so the solution may oscillate. {remedy}"
        )
