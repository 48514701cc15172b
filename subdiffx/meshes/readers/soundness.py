"""Checks that the cells of a file make a mesh on which an equation can be solved."""

import basix
import numpy as np

from subdiffx.meshes.cells import CORNERS, DIMENSION, distinct_rows, facet_corners, lagrange
from subdiffx.meshes.readers.contents import Unreadable, damaged
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Indices

_EPSILON = np.finfo(float).eps
_CHUNK = 20_000


def require_finite(points: Array) -> None:
    if len(wild := points[~(np.abs(points) <= limits.NUMBER_SIZE)]):
        raise damaged(f"a node has the coordinate {wild[0]}, which is not a finite number of a usable size")


def flattened(points: Array, tdim: int) -> tuple[Array, list[str]]:
    """Drop z, and then y, while it is constant up to round-off and the cells do not need it."""
    extent, notes = np.ptp(points, axis=0).max(), []
    while points.shape[1] > tdim:
        last = points[:, -1]
        noise = 1e-14 * extent + 4 * _EPSILON * np.abs(last).max()
        if np.ptp(last) > noise:
            break
        if abs(last[0]) > noise:
            axis = "xyz"[points.shape[1] - 1]
            notes.append(f"Every node has {axis} = {last[0]:g}, so that coordinate is dropped.")
        points = points[:, :-1]
    return np.ascontiguousarray(points), notes


def require_volume(shape: str, order: int, points: Array, cells: Indices) -> None:
    """Refuse a cell whose Jacobian vanishes within round-off, or turns over, at a Gauss point."""
    element, tdim = lagrange(shape, order), DIMENSION[shape]
    affine = element.dim == tdim + 1
    gauss = np.empty((0, tdim)) if affine else basix.make_quadrature(element.cell_type, 2 * order)[0]
    slopes = element.tabulate(1, np.vstack([element.points.mean(axis=0), gauss]))[1:, :, :, 0]
    padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    for start in range(0, len(cells), _CHUNK):
        x = padded[cells[start : start + _CHUNK]]
        offsets = x - x[:, :1]
        size = np.abs(offsets).max(axis=(1, 2))
        size[size == 0] = 1
        tangents = slopes[:, None] @ (offsets / size[:, None, None])
        # A vector as long as the local length, area or volume, which reverses where the cell folds.
        measure = tangents[0] if tdim == 1 else np.cross(tangents[0], tangents[1])
        if tdim == 3:
            measure = (measure * tangents[2]).sum(axis=2, keepdims=True)
        noise = 4 * _EPSILON * (1 + np.abs(x).max(axis=(1, 2)) / size)
        flat = (np.linalg.norm(measure, axis=2).min(axis=1) <= noise) | (size < 1 / limits.NUMBER_SIZE)
        folded = ((measure * measure[:, :1]).sum(axis=2) <= 0).any(axis=1)
        if len(bad := np.flatnonzero(flat | folded)):
            fault = (
                f"has no {('length', 'area', 'volume')[tdim - 1]}" if flat[bad[0]] else "folds over itself"
            )
            place = _place(x[bad[0], :, : points.shape[1]])
            remedy = "Repair the mesh there" + (", or lower its order." if order > 1 else ".")
            raise Unreadable(f"the {shape} at {place} is degenerate: it {fault}. {remedy}")


def cells_per_facet(shape: str, points: Array, cells: Indices) -> int:
    """The most cells that meet in a facet. Only curves and surfaces in a larger space may branch."""
    corners = facet_corners(shape)
    facets = np.sort(cells[:, : CORNERS[shape]][:, corners].reshape(-1, corners.shape[1]), axis=1)
    first, inverse = distinct_rows(facets)
    counts = np.bincount(inverse)
    if counts.max() > 2 and points.shape[1] == DIMENSION[shape]:
        place = _place(points[facets[first[counts.argmax()]]])
        raise Unreadable(
            f"cells overlap at {place}, where {counts.max()} share a facet. Repair the mesh there."
        )
    return int(counts.max())


def require_conforming(shape: str, order: int, points: Array, cells: Indices) -> None:
    """Refuse curved cells that share vertices but not the nodes between them, or the other way round."""
    if order == 1:
        return
    # The corner weights of a node, summed with a fixed scramble of the vertices, tell where it belongs.
    weights = lagrange(shape, 1).tabulate(0, lagrange(shape, order).points)[0, :, :, 0]
    whole = np.rint(weights * order**3).astype(np.uint64)
    scramble = np.random.default_rng(0).integers(2**63, size=len(points), dtype=np.uint64)
    roles = (scramble[cells[:, : CORNERS[shape]]] @ whole.T).ravel()
    role_of = np.zeros(len(points), np.uint64)
    role_of[cells.ravel()] = roles
    ranked = np.argsort(role_of)
    twins = ranked[1:][role_of[ranked[1:]] == role_of[ranked[:-1]]]
    if len(bad := np.concatenate([cells.ravel()[role_of[cells.ravel()] != roles], twins])):
        place = _place(points[bad[:1]])
        raise Unreadable(f"neighbouring cells do not share their nodes at {place}. Merge duplicate nodes.")


def _place(nodes: Array) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in nodes.mean(axis=0)) + ")"
