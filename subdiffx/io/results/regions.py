"""The regions of a domain as numbers, for ParaView and for outlines."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from subdiffx.expressions.tree import Node, evaluate
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Regions:
    """A region that a condition gives need not follow the cells. It gets those whose centres it holds.

    Attributes:
        cells: The number of each owned cell's region, or 0.
        numbers: The number of each name.
        meshed: Like `cells`, but without the `conditions`, which pictures can draw exactly.
    """

    cells: Indices
    numbers: dict[str, int] = field(default_factory=dict)
    meshed: Indices | None = None
    conditions: Sequence[Node] = ()

    def masks(self, points: Sequence[Array], sample: Callable[[Indices], Array]) -> list[Mask]:
        """Which of some points lie in each region. `sample` turns cells' values into theirs. Collective."""
        found = sample(self.cells if self.meshed is None else self.meshed)
        masks = [found == number for number in np.unique(found[np.isfinite(found)])]
        places = dict(zip("xyz", points, strict=True))
        return masks + [np.broadcast_to(evaluate(node, places), found.shape) != 0 for node in self.conditions]


def regions_of(space: Space, stated: Mapping[str, Datum]) -> Regions | None:
    """A mesh file's regions keep their numbers. Where regions overlap, the smaller one shows. Collective."""
    numbers = dict(space.domain.region_numbers)
    if not numbers and not stated:
        return None
    members = {name: space.domain.cells(name) for name in numbers}
    numbers |= {str(name): k for k, name in enumerate(stated, max(numbers.values(), default=0) + 1)}
    for name, datum in stated.items():
        patches = Rule.on_cells(space.V, space.cells, 0).patches()
        held = [
            p.cells[np.broadcast_to(evaluate(datum.node, p.variables()), p.weights.shape)[:, 0] != 0]
            for p in patches
        ]
        members[str(name)] = np.concatenate([space.cells[:0], *held])
    plain = {str(n): d.node for n, d in stated.items() if all(part.op != "python" for part in d.node.walk())}
    cells, meshed = np.zeros((2, space.cells.size), dtype=np.int32)
    for name in sorted(members, key=lambda name: -space.comm.allreduce(members[name].size)):
        cells[members[name]] = numbers[name]
        if name not in plain:
            meshed[members[name]] = numbers[name]
    return Regions(cells, numbers, meshed, list(plain.values()))
