"""Naming the features of coefficients that the mesh cannot hold.

A load keeps its total on any mesh, since it is integrated on pieces. That would not help a coefficient:
a cell conducts as the mean of its diffusivity, whereas a barrier within it resists as the mean of 1/D.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.geometry import place
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum, holds_ufl
from subdiffx.problem.equation import Equation, Name, key_of
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed, summed, worst

# Of a coefficient's integral, or of the resistance ∫ 1/D. A steady flux is off by about the same share.
_NOTABLE = 0.02
_SOME_TIMES = np.array([0.06, 0.38, 0.97])  # shares of the final time: early, between and late


@dataclass(frozen=True)
class _CellIntegrals:
    """Over each cell, the integrals of 1, c, |c| and 1/c as (cells,), and its mean point as (3, cells)."""

    volumes: Array
    integrals: Array
    sizes: Array
    resistances: Array
    centres: Array


def hidden_features(spaces: Sequence[Space], equations: Sequence[Equation], end: float) -> list[str]:
    """A warning for each coefficient that has one. Collective."""
    notes = []
    for space, equation in zip(spaces, equations, strict=True):
        for datum, rule, resists in _coefficients(space, equation):
            if (where := _missed(space, datum, rule, resists, end)) is not None:
                notes.append(
                    f"{datum.key} jumps inside cells, or has a feature that they miss, near "
                    f"{place(where, space.gdim, 3)}. Use a mesh with faces on it, or smaller cells there."
                )
    return notes


def _coefficients(space: Space, equation: Equation) -> Iterator[tuple[Datum, Rule, bool]]:
    """Those that vary in space, where they apply, and whether they are on the diffusivity's diagonal."""
    scalars = [equation.reaction, *(r for t in equation.storage for r in (t.order, t.capacity, t.tempering))]
    scalars += [equation.source] * any(datum.node.unknowns for datum in equation.source.values())
    found: list[tuple[Mapping[Name, Sequence[Datum]], bool]] = [
        ({name: [row[k] for k, row in enumerate(D)] for name, D in equation.diffusivity.items()}, True),
        (equation.velocity, False),
        *(({name: [datum] for name, datum in regions.items()}, False) for regions in scalars),
    ]
    for regions, resists in found:
        if any(datum.node.in_space for data in regions.values() for datum in data):
            key = key_of({name: data[0] for name, data in regions.items()})
            for data, cells in space.regions(key, regions):
                yield from ((d, space.on_cells(cells), resists) for d in data if d.node.in_space)
    for part in equation.boundary:
        for datum in (part.transfer, part.data if part.data.node.unknowns else None):
            if datum and datum.node.in_space:
                yield datum, space.on_facets(space.facets[part.name]), False


def _missed(space: Space, datum: Datum, rule: Rule, resists: bool, end: float) -> Array | None:
    """The place at which the usual rule misses most, if all that it misses is notable."""
    if holds_ufl(datum.node):
        return None
    resolved = space.resolver(datum, datum.node, rule, end)
    if resolved.rule is rule and not resolved.following:
        return None
    times = end * (_SOME_TIMES if datum.node.in_time else _SOME_TIMES[:1])
    for t, better in zip(times.tolist(), resolved.at(times), strict=True):
        seen, true = (_by_cell(space, datum, some, t) for some in (rule, better))
        gaps = [(abs(true.integrals - seen.integrals), true.sizes)]
        if resists:  # a cell of volume V resists as V² / ∫ D, where it should as ∫ 1/D
            discrete = true.volumes**2 / np.where(seen.integrals > 0, seen.integrals, np.inf)
            gaps.append((abs(true.resistances - discrete), true.resistances))
        for gap, size in gaps:
            missed, whole = summed(space.comm, np.array([gap.sum(), size.sum()]))
            if missed > _NOTABLE * whole:
                mine = [(gap.max(), *true.centres[:, gap.argmax()])] if gap.any() else []
                found = worst(space.comm, mine)
                return None if found is None else found[1:]
    return None


def _by_cell(space: Space, datum: Datum, rule: Rule, t: float) -> _CellIntegrals:
    """Those of the datum by this rule, with 1 for every species."""
    totals, ones = np.zeros((8, space.cells.size)), {UNKNOWN + name: 1.0 for name in datum.node.unknowns}
    with agreed(space.comm), np.errstate(all="ignore"):
        for patch in rule.patches():
            w = patch.weights
            c = np.nan_to_num(evaluate(datum.node, patch.variables(t=t, **ones)) + 0 * w, posinf=0, neginf=0)
            rows = w, w * c, w * abs(c), w / np.where(c > 1e-200, c, np.inf), np.ones(w.shape), *patch.x
            for total, row in zip(totals, rows, strict=True):
                np.add.at(total, patch.cells, row.sum(axis=1))
    volumes, integrals, sizes, resistances, counts = totals[:5]
    return _CellIntegrals(volumes, integrals, sizes, resistances, totals[5:] / np.maximum(counts, 1))
