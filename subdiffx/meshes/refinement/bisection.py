"""Refinement by halving longest edges, which keeps the cells' angles."""

import numpy as np

from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.runtime.arrays import Array, Mask

_WORTH_HALVING = 1.3  # pieces
_LEAST = 1e-10  # the shortest edge, over the largest coordinate: rounding spoils a shorter one


def refined(mesh: Simplices, pieces: Array, reach: Array | None = None) -> Simplices:
    """Cut each cell into about so many `pieces`. No cell at a vertex stays longer than its `reach`."""
    least = _LEAST * abs(mesh.points).max()
    pieces = np.minimum(pieces, (mesh.lengths[mesh.edges[1]].max(axis=1) / least) ** mesh.tdim)
    # Grading takes the most passes, so it comes first, while the mesh is small.
    while reach is not None:
        reach = np.pad(reach, (0, len(mesh.points) - reach.size), constant_values=np.inf)
        long = mesh.lengths[mesh.edges[1]].max(axis=1) > reach[mesh.cells].min(axis=1).clip(least)
        if not long.any():
            break
        mesh, pieces = _halved(mesh, long, pieces)
    while (large := pieces > _WORTH_HALVING).any():
        mesh, pieces = _halved(mesh, large, pieces)
    return mesh


def _halved(mesh: Simplices, chosen: Mask, pieces: Array) -> tuple[Simplices, Array]:
    """A cell that loses any edge loses its longest too."""
    of_cells = mesh.edges[1]
    longest = of_cells[np.arange(len(of_cells)), mesh.lengths[of_cells].argmax(axis=1)]
    marked = np.zeros(mesh.lengths.size, dtype=bool)
    while chosen.any():
        marked[longest[chosen]] = True
        if mesh.periods:
            marked = mesh.with_images(marked)
        chosen = marked[of_cells].any(axis=1) & ~marked[longest]
    finer, parents, halvings = mesh.split(marked)
    return finer, pieces[parents] / 2**halvings
