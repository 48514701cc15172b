"""Evaluating data on the mesh, and refusing those that are not finite or not integrable."""

import itertools
from collections.abc import Callable

import numpy as np

from subdiffx.expressions.tree import Node, Values, evaluate
from subdiffx.forms.geometry import INSIDE, CellMap, place, point_matrix
from subdiffx.forms.quadrature import Patch, Rule
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask

NOT_FINITE = f"Make it a real, finite number (at most {limits.NUMBER_SIZE:g}) wherever it applies."


def finite_values(datum: Datum, node: Node, patch: Patch, t: float | None = None) -> Array:
    """The values of `node`, which is part of `datum`, at the patch's points."""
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
    if "python" in ops or ops.isdisjoint({"inv", "pow", "tan", "gamma"}):
        return
    mesh = rule.V.mesh
    peaks = [(-1.0, 0.0, 0.0, 0.0, 0.0)]
    for patch in rule.patches():
        sizes = np.nan_to_num(abs(evaluate(node, patch.variables(t=t))))
        cell, point = np.unravel_index(sizes.argmax(), sizes.shape)
        reach = CellMap(mesh).diameters(patch.cells[[cell]])[0]
        peaks.append((sizes[cell, point], *patch.x[:, cell, point], reach))
    size, *start, reach = max(rule.comm.allgather(max(peaks)))
    if size <= 0:
        return

    def magnitude(x: Array) -> Values:
        values = evaluate(node, dict(zip("xyzt", [*x.T, t], strict=True)))
        return np.nan_to_num(abs(values), posinf=np.inf)

    axes = np.eye(3)[: mesh.geometry.dim]
    peak, growth = pole(magnitude, np.array(start), reach * axes)
    if growth < 0.99 or point_matrix(rule.V, peak[None])[1][0] > 10 * INSIDE:
        return
    if growth > min(_directions(magnitude, peak, 1e-3 * reach * axes), rule.dimension) - 0.01:
        where = place(np.where(abs(peak) < 1e-6 * reach, 0, peak), mesh.geometry.dim)
        raise datum.fault(f"it is not integrable near {where}. Remove the pole, or smooth it out.")


def pole(magnitude: Callable[[Array], Values], start: Array, axes: Array) -> tuple[Array, float]:
    """The peak within reach of the `axes`, and the s with which it grows like distance^(−s)."""
    offsets = np.array(list(itertools.product(np.linspace(-1, 1, 9), repeat=len(axes)))) @ axes
    offsets = offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]  # ties stay put
    peak = start
    for level in range(24):
        points = peak + offsets / 3.1**level
        peak = points[np.argmax(magnitude(points))]
    # The largest value over a spread of distances, so that a fast oscillation does not pass for growth.
    away = np.outer(
        np.outer([1, -1], np.geomspace(1, 3, 32)), np.array([0.62, 0.47, 0.31])[: len(axes)] @ axes
    )
    near, far = (magnitude(peak + away * distance).reshape(2, -1).max(axis=1) for distance in (1e-6, 1e-4))
    with np.errstate(all="ignore"):
        return peak, float(np.nan_to_num(np.log10(near / far) / 2, posinf=0).max())


def _directions(magnitude: Callable[[Array], Values], peak: Array, axes: Array) -> int:
    """The codimension of the set of poles through `peak`: does it cross a small box around it?"""
    for i, sign in itertools.product(range(len(axes)) if len(axes) > 1 else (), (1, -1)):
        face = np.delete(axes, i, axis=0)
        crossing, growth = pole(magnitude, peak + sign * axes[i], face)
        if growth > 0.5:
            return _directions(magnitude, crossing, face / 10)
    return len(axes)


def _is_positive(node: Node) -> bool:
    return not node.names and bool(node.value > 0)
