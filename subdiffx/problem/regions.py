"""Regions that are given by a condition.

Data by such regions become expressions, where(condition, inside, outside). So their edges are jumps
like any other: a region smaller than a cell keeps its total, and a fit may move it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from subdiffx.expressions.tree import CONDITIONS, ZERO, Node, apply
from subdiffx.problem.data import Data, Datum
from subdiffx.problem.equation import DEFAULT, Name, Regional


@dataclass(frozen=True)
class Division:
    """The regions by which one key is given, for the check of their overlaps and gaps on the mesh.

    Attributes:
        by_condition, of_mesh: The names of the two kinds of region.
        whole: Whether they have to cover the domain, since the key needs a value and has no default.
    """

    key: str
    by_condition: tuple[str, ...]
    of_mesh: tuple[Name, ...]
    whole: bool


def indicator(condition: Datum) -> Datum:
    """The function that is 1 inside a region and 0 outside. A callable holds where it is not 0."""
    if condition.node.op in CONDITIONS:
        return condition
    if condition.node.op != "python":
        raise condition.fault('give a condition in the coordinates, such as "x^2 + y^2 < 1".')
    return Datum(condition.key, condition.given, apply("not", apply("==", condition.node, ZERO)))


def named(name: Name, regions: Mapping[str, Datum]) -> str | None:
    """The region by condition that is meant, if any. Capitals matter only where they tell two apart."""
    if str(name) in regions:
        return str(name)
    alike = [known for known in regions if known.casefold() == str(name).casefold()]
    return alike[0] if len(alike) == 1 else None


def by_mesh_regions[T](
    key: str, given: Data, values: Regional[T], regions: Mapping[str, Datum], whole: bool
) -> tuple[Regional[T], Division | None]:
    """The values by the mesh's regions alone. Within each, those by condition take precedence.

    So {"clay": a, "core": b}, with a core by condition, becomes {"clay": where(core, b, a),
    "default": where(core, b, 0)}. If the key needs a value on the `whole` domain, b stands for that 0:
    it is never used, since the `Division` is checked for gaps, and it keeps a coefficient positive.
    """
    by_condition = {found: value for name, value in values.items() if (found := named(name, regions))}
    by_mesh = {name: value for name, value in values.items() if not named(name, regions)}
    if not by_condition:
        return values, None
    of_mesh = tuple(name for name in by_mesh if name != DEFAULT)
    division = Division(key, tuple(by_condition), of_mesh, whole and DEFAULT not in by_mesh)
    result: dict[Name, Any] = {DEFAULT: next(iter(by_condition.values())) if whole else None, **by_mesh}
    for name in result:
        label = f"{key}.{name}" if of_mesh else key
        for region, value in by_condition.items():
            result[name] = _piecewise(label, given, regions[region].node, value, result[name])
    return result, division


def _piecewise(key: str, given: Data, where: Node, inside: Any, outside: Any) -> Any:
    """where(where, inside, outside) for scalars, vectors or matrices, entry by entry. None is zero."""
    if not isinstance(inside or outside, tuple):
        a, b = (ZERO if value is None else value.node for value in (inside, outside))
        return Datum(key, given, a if a == b else apply("where", where, a, b))
    size = max(len(inside or ()), len(outside or ()))
    pairs = zip(_widened(inside, size), _widened(outside, size), strict=True)
    return tuple(_piecewise(key, given, where, *pair) for pair in pairs)


def _widened(value: Any, size: int) -> Any:
    """A scalar diffusivity as a matrix, and a velocity that is 0 as a vector."""
    if value is None or len(value) == size:
        return value or (None,) * size
    if len(value) == 1 and isinstance(value[0], tuple):
        return tuple(tuple(value[0][0] if i == j else None for j in range(size)) for i in range(size))
    if len(value) == 1 and value[0].node == ZERO:
        return (None,) * size
    first = value[0][0] if isinstance(value[0], tuple) else value[0]
    raise first.fault("give it as many entries as the other regions have.")
