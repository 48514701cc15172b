"""Checking on the mesh that regions by condition neither overlap nor leave a gap."""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np

from subdiffx.expressions.tree import apply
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
    sizes = {name: _extent(space, [datum])[0] for name, datum in used.items()}
    apart: set[tuple[str, str]] = set()
    for division in divisions:
        key, names = division.key, division.by_condition
        for a, b in sorted(set(itertools.combinations(names, 2)) - apart):
            size, where = _extent(space, [used[a], used[b]])
            if size > _SLIVER * min(sizes[a], sizes[b]):
                raise InputError(
                    f"{key}.{a} and {key}.{b} overlap at {where}: narrow regions.{a} or regions.{b}.",
                    key=f"{key}.{a}",
                )
            apart.add((a, b))
        if division.whole:
            named_cells = [space.domain.cells(name, f"{key}.{name}") for name in division.of_mesh]
            rest = np.setdiff1d(space.cells, np.concatenate([space.cells[:0], *named_cells]))
            size, where = _extent(space, [used[name] for name in names], rest, outside=True)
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


def _extent(
    space: Space, regions: list[Datum], cells: Indices | None = None, *, outside: bool = False
) -> tuple[float, str]:
    """The measure of what lies in some cells and in all the regions, or `outside` all, and a place there."""
    datum, nodes, of_layers = regions[0], [region.node for region in regions], space.layers.indicators
    if all(node in of_layers for node in nodes):  # those are whole cells
        nodes = [of_layers[node] for node in nodes]
    condition = apply("mul", *(apply("not", node) if outside else node for node in nodes))
    # What several regions share is mostly nothing. That has no relative accuracy, which is worth no note.
    resolver = space.resolver if len(nodes) == 1 and not outside else space.resolver.without_notes()
    rule = resolver(datum, condition, space.on_cells(cells)).rule
    size, heaviest = 0.0, []
    with agreed(space.comm):
        for patch in rule.patches():
            weights: Array = finite_values(datum, condition, patch) * patch.weights
            cell, point = np.unravel_index(weights.argmax(), weights.shape)
            heaviest.append((weights[cell, point], *patch.x[:, cell, point]))
            size += weights.sum()
    found = worst(space.comm, heaviest)
    return space.comm.allreduce(size), "" if found is None else place(found[1:], space.gdim)
