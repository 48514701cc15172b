"""Evaluating data on the mesh, and refusing those that are not finite or not integrable."""

import itertools
from collections.abc import Callable

import numpy as np

from subdiffx.expressions.singularities import pole
from subdiffx.expressions.tree import Node, Values, evaluate
from subdiffx.forms.geometry import INSIDE, CellMap, place, point_matrix
from subdiffx.forms.quadrature import Patch, Rule
from subdiffx.forms.quadrature.parts import holds_python
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import worst

NOT_FINITE = f"Make it a real, finite number (at most {limits.NUMBER_SIZE:g}) wherever it applies."
_MARGIN = 0.01  # by which a measured exponent may fall short of the true one
_PROBE = 1e-3  # of a cell: a box this small around a pole holds no other feature


def finite_values(datum: Datum, node: Node, patch: Patch, t: float | None = None) -> Array:
    """The values of `node`, which is part of `datum`, at the patch's points, as (cells, points)."""
    values = np.broadcast_to(evaluate(node, patch.variables(t=t)), patch.weights.shape)
    if not -limits.NUMBER_SIZE <= values.min() <= values.max() <= limits.NUMBER_SIZE:
        when = "" if t is None else f", t = {t:.6g}"
        finite = abs(values) <= limits.NUMBER_SIZE
        require(datum, patch, finite, f"it is not finite at {{place}}{when}. {NOT_FINITE}")
    return values


def require(datum: Datum, patch: Patch, holds: Mask, reason: str) -> None:
    """Refuse the datum unless `holds` at every point. `reason` may name the {place}."""
    if not holds.all():
        raise datum.fault(reason.format(place=place(patch.x[:, ~holds][:, 0], patch.mesh.geometry.dim)))


def require_integrable(datum: Datum, node: Node, rule: Rule, t: float | None = None) -> None:
    """Refuse an expression with a pole, which quadrature would turn into a finite number. Collective.

    Follows the largest value to its peak. A growth like distance^(−s) is integrable if s is less
    than the number of directions that lead away from the pole.
    """
    ops = {n.op for n in node.walk() if n.in_space and not (n.op == "pow" and _is_positive(n.args[1]))}
    if holds_python(node) or ops.isdisjoint({"inv", "pow", "tan", "gamma"}):
        return
    mesh = rule.V.mesh
    peaks = []  # the size, x, y and z, and the cell's diameter
    for patch in rule.patches():
        sizes = np.nan_to_num(abs(evaluate(node, patch.variables(t=t))))
        cell, point = np.unravel_index(sizes.argmax(), sizes.shape)
        reach = CellMap(mesh).diameters(patch.cells[[cell]])[0]
        peaks.append((sizes[cell, point], *patch.x[:, cell, point], reach))
    largest = worst(rule.comm, peaks)
    if largest is None or largest[0] <= 0:
        return
    start, reach = largest[1:4], largest[4]

    def magnitude(x: Array) -> Values:
        values = evaluate(node, dict(zip("xyzt", [*x.T, t], strict=True)))
        return np.nan_to_num(abs(values), posinf=np.inf)

    axes = np.eye(3)[: mesh.geometry.dim]
    peak, growth = pole(magnitude, start, reach * axes)
    if growth < 1 - _MARGIN or point_matrix(rule.V, peak[None])[1][0] > 10 * INSIDE:  # or outside the mesh
        return
    if growth > min(_directions(magnitude, peak, _PROBE * reach * axes), rule.dimension) - _MARGIN:
        where = place(np.where(abs(peak) < 1e-6 * reach, 0, peak), mesh.geometry.dim)
        raise datum.fault(f"it is not integrable near {where}. Remove the pole, or smooth it out.")


def _directions(magnitude: Callable[[Array], Values], peak: Array, axes: Array) -> int:
    """The codimension of the set of poles through `peak`: does it cross a small box around it?"""
    for i, sign in itertools.product(range(len(axes)) if len(axes) > 1 else (), (1, -1)):
        face = np.delete(axes, i, axis=0)
        crossing, growth = pole(magnitude, peak + sign * axes[i], face)
        if growth > 0.5:  # halfway between a smooth peak and the weakest pole that gets here
            return _directions(magnitude, crossing, face / 10)
    return len(axes)


def _is_positive(node: Node) -> bool:
    return not node.names and bool(node.value > 0)
