"""Sharing out the flux through nodes where boundary parts with values meet.

The weak form gives only the sum of the fluxes around such a node. Equal shares of it would put each
part's flux off by O(h). So each part takes what the gradient of u says flows through its own facets,
and only what is left of the sum is shared.
"""

import numpy as np
from dolfinx import la

from subdiffx.expressions.tree import evaluate
from subdiffx.forms.space import Space
from subdiffx.problem.equation import Equation, Tensor, key_of
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import agreed

_ROUNDING = 1e-9  # a facet whose weight 1 − share is below this has no shared node


def corner_row(space: Space, equation: Equation, facets: Indices, share: Array) -> Array:
    """The row of ∫ (1 on `facets` − share) D ∂u/∂n ds, over the outer facets with values. Collective."""
    held = np.intersect1d(space.fixed_facets, space.domain.exterior_facets())
    shares, row = space.function(share).x.array, la.vector(space.V.dofmap.index_map)
    regions = list(space.regions(key_of(equation.diffusivity), equation.diffusivity))
    with agreed(space.comm):
        for own, some in enumerate([np.setdiff1d(held, facets), np.intersect1d(held, facets)]):
            # `own` is 0 on the other parts' facets, and 1 on this part's.
            for patch in space.on_facets(some).patches():
                weights = (own - shares[patch.dofs] @ patch.basis.T) * patch.weights
                near = (abs(weights) > _ROUNDING * patch.weights).any(axis=1)
                if not near.any():
                    continue
                close = patch.rows(near)
                D = _mean_diffusivity(space, regions, close.cells)
                # c: cell, q: point, d: reference axis, x and y: coordinates, i: basis function
                slopes = space.V.element.basix_element.tabulate(1, close.reference)[1:, ..., 0]
                gradients = np.einsum("cqdx,dqi->cqxi", close.inverse_jacobians(), slopes)
                entries = np.einsum("cq,xcq,cxy,cqyi->ci", weights[near], close.normals(), D, gradients)
                np.add.at(row.array, close.dofs, entries)
    row.scatter_reverse(la.InsertMode.add)
    owned: Array = row.array[: space.size].copy()
    return owned


def _mean_diffusivity(space: Space, regions: list[tuple[Tensor, Indices]], cells: Indices) -> Array:
    """A 3 × 3 matrix for each cell. On the boundary itself D need not be finite."""
    means = np.zeros((cells.size, 3, 3))
    for D, region in regions:
        inside = np.isin(cells, region)
        found = []  # for each patch, as (n, n, cells)
        for patch in space.on_cells(cells[inside]).patches():
            shares = patch.weights / patch.weights.sum(axis=1, keepdims=True)
            variables = patch.variables()
            found.append([[(evaluate(d.node, variables) * shares).sum(axis=1) for d in row] for row in D])
        if not found:
            continue
        local = np.concatenate(found, axis=2).transpose(2, 0, 1)
        if len(D) == 1:
            means[inside] = local * np.eye(3)
        else:
            means[inside, : len(D), : len(D)] = local
    return means
