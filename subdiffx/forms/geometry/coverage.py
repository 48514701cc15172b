"""Checking on the mesh that regions by condition neither overlap nor leave a gap."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from subdiffx.expressions.tree import Node, apply
from subdiffx.forms.geometry import place
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.problem.data import Datum
from subdiffx.problem.regions import Division, named
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import agreed, worst

_SLIVER = 1e-7  # the share of a region that rounding may give to another


def check_regions(space: Space, regions: Mapping[str, Datum], divisions: Iterable[Division]) -> list[str]:
    """Refuse regions that cannot divide a key, and return notes on those that are empty. Collective."""
    for name in space.domain.region_names:
        if found := named(name, regions):
            raise regions[found].fault(f"the mesh has a region {name} already. Rename this one.")
    divisions = list(divisions)
    used = {name: regions[name] for division in divisions for name in division.by_condition}
    sizes = {name: _extent(space, datum, datum.node)[0] for name, datum in used.items()}
    apart: set[tuple[str, str]] = set()
    for division in divisions:
        key, names = division.key, division.by_condition
        for a, b in sorted(set(itertools.combinations(names, 2)) - apart):
            size, where = _extent(space, used[a], apply("and", used[a].node, used[b].node))
            if size > _SLIVER * min(sizes[a], sizes[b]):
                raise InputError(
                    f"{key}.{a} and {key}.{b} overlap at {where}: narrow regions.{a} or regions.{b}.",
                    key=f"{key}.{a}",
                )
            apart.add((a, b))
        if division.whole:
            named_cells = [space.domain.cells(name, f"{key}.{name}") for name in division.of_mesh]
            rest = np.setdiff1d(space.cells, np.concatenate([space.cells[:0], *named_cells]))
            nowhere = apply("mul", *(apply("not", used[name].node) for name in names))
            size, where = _extent(space, used[names[0]], nowhere, rest)
            if size > _SLIVER * sum(sizes[name] for name in names):
                listed = ", ".join(map(str, (*names, *division.of_mesh)))
                raise InputError(
                    f'{key} is given for {listed} only, and so not at {where}. Add "default".', key=key
                )
    return [
        f"regions.{name} holds nowhere on the mesh, so its values have no effect."
        for name, size in sizes.items()
        if size == 0
    ]


def _extent(space: Space, datum: Datum, condition: Node, cells: Indices | None = None) -> tuple[float, str]:
    """The measure of the part of some cells in which a condition holds, and a place in it."""
    rule = space.resolved(datum, condition, space.on_cells(cells))
    size, heaviest = 0.0, []
    with agreed(space.comm):
        for patch in rule.patches():
            weights: Array = finite_values(datum, condition, patch) * patch.weights
            cell, point = np.unravel_index(weights.argmax(), weights.shape)
            heaviest.append((weights[cell, point], *patch.x[:, cell, point]))
            size += weights.sum()
    found = worst(space.comm, heaviest)
    return space.comm.allreduce(size), "" if found is None else place(found[1:], space.gdim)
