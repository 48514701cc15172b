"""Where the expressions of a problem jump, at places that stay put."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from subdiffx.expressions.bounds import bounds
from subdiffx.expressions.branches import branch_changes
from subdiffx.expressions.tree import JUMPS, Node, branch
from subdiffx.meshes.refinement.cutting import Border
from subdiffx.meshes.refinement.origin import Origin
from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation
from subdiffx.problem.statement import Statement
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask

_RESOLUTION = 2.0**-60  # of an interval's length. It ends a search near x = 0, where floats are far denser
_INSET = 1e-4  # of the way from a corner to the centre, so that a jump on a face is outside the cell


def of_coefficients(statement: Statement) -> list[Node]:
    """The comparisons and roundings that make a coefficient jump."""
    return switches(
        datum.node for e in statement.equations for datum in e.coefficients() if _in_cells(e, datum)
    )


def _in_cells(equation: Equation, datum: Datum) -> bool:
    return all(datum is not part.transfer for part in equation.boundary)


def switches(nodes: Iterable[Node]) -> list[Node]:
    """The comparisons and roundings in these expressions that depend on the coordinates alone."""
    found = (part for node in nodes if node.in_space for part in node.walk() if part.op in JUMPS)
    return list(dict.fromkeys(part for part in found if part.names and part.names <= set("xyz")))


def with_creases(jumps: list[Node]) -> list[Node]:
    """The jumps, after the kinks within them.

    A cut along its kink shows both sides of a thin layer, or the corner of a square, to the cells' edges.
    """
    kinks = (
        part for jump in jumps for part in jump.walk() if part.op in ("abs", "min", "max") and part.names
    )
    return list(dict.fromkeys([*kinks, *jumps]))


def border(switch: Node) -> Border:
    """A function from points (n, gdim) to numbers (n,) that differ across the switch."""
    return partial(_side, switch)


def _side(switch: Node, points: Array) -> Array:
    coordinates = [*points.T, np.zeros(len(points)), np.zeros(len(points))]
    return np.asarray(branch(switch, dict(zip("xyz", coordinates, strict=False))), dtype=float)


def hiding(origin: Origin, mesh: Simplices, jumps: Iterable[Node]) -> Mask:
    """The cells in which bounds allow a jump, though none shows in or beside them."""
    corners = mesh.points[mesh.cells]
    inner = corners + _INSET * (corners.mean(axis=1, keepdims=True) - corners)
    placed = origin.place(np.repeat(mesh.roots, mesh.tdim + 1), inner.reshape(mesh.cells.size, -1))
    columns = placed.T.reshape(-1, *mesh.cells.shape)
    box = {axis: (x.min(axis=1), x.max(axis=1)) for axis, x in zip("xyz", columns, strict=False)}
    found = np.zeros(len(mesh.cells), dtype=bool)
    for jump in jumps:
        sides = _side(jump, placed).reshape(mesh.cells.shape)
        low, high = np.full(len(mesh.points), np.inf), np.full(len(mesh.points), -np.inf)
        np.minimum.at(low, mesh.cells, sides.min(axis=1, keepdims=True))
        np.maximum.at(high, mesh.cells, sides.max(axis=1, keepdims=True))
        least, most = bounds(jump, box)
        found |= (least != most) & (low == high)[mesh.cells].all(axis=1)
    return found


def places(switch: Node, low: float, high: float) -> Array:
    """Every x between two bounds at which it jumps, however close two are, unless there are too many."""
    if switch.names != {"x"}:
        return np.zeros(0)
    samples, resolution = np.array([low, high]), _RESOLUTION * (high - low)
    found = branch_changes(switch, "x", samples, limits.SWITCHES, bounded=True, resolution=resolution)
    return found if found.size <= limits.SWITCHES else found[:0]
