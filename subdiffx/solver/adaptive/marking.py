"""Into how many pieces each cell is to be cut."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import summed
from subdiffx.solver.adaptive.comparison import Comparison
from subdiffx.solver.adaptive.estimate import SpaceEstimate

_DEEPEST = {1: 2.0**-6, 2: 2.0**-12, 3: 2.0**-4}  # how far one pass may shrink the cells at a singular vertex
_SHARPNESS = {1: 2.0, 2: 6.0, 3: 15.0}  # by degree: how much such cells outweigh the ring around them


@dataclass
class Marks:
    """For each cell: the `pieces` wanted, and the `excess` of its squared error over a fair share."""

    pieces: Array
    excess: Array

    def ask(self, excess: Array, power: float) -> None:
        self.excess = np.maximum(self.excess, excess)
        self.pieces = np.maximum(self.pieces, np.maximum(excess**power, 2 * (excess > 2)))


def marks_for(found: Comparison, estimate: SpaceEstimate, aim: float, pursued: Array) -> Marks:
    """The marks that should bring the `pursued` errors down to `aim`. Collective.

    The ripples of a field fall like hᵖ⁺¹ where they are. Its drift and the series fall like the square
    of the error in the gradient, wherever that is.
    """
    p, d, count = found.degree, found.space.tdim, len(estimate.norms)
    marks, norms = Marks(np.ones(found.space.cells.size), np.zeros(found.space.cells.size)), estimate.norms
    drifts, series = estimate.drifts / aim, pursued[:, count:] / aim
    for group, (ripples, history, heights) in enumerate(
        zip(found.ripples, found.history, found.heights, strict=True)
    ):
        for species in range(count):
            room = 1 - min(drifts[group, species] ** 2, 0.5)
            _share_out(
                found, marks, ripples[species] / norms[species] * (estimate.margin / aim) ** 2 / room, p + 1
            )

        energies = history / found.cells.sizes**2
        goals = [(drifts[group].max() / np.sqrt(0.5), (energies / norms[:, None]).sum(axis=0))]
        if series[group].max() > 1:
            # What a small series reads comes through places where the field is small too.
            level = estimate.levels[series[group] > 1].min()
            tops = np.max(found.comm.allgather(heights.max(axis=1, initial=1e-150)), axis=0)
            scales = np.maximum(heights / tops[:, None], max(level, 1e-9)) * tops[:, None]
            goals.append((series[group].max(), (energies / scales**2).sum(axis=0)))
        for surplus, energy in goals:
            if surplus > 1 and (total := found.comm.allreduce(energy.sum())) > 0:
                _share_out(found, marks, energy * surplus / total, p)

    for column, cells in _places(found).items():
        excess = np.zeros(marks.excess.size)
        excess[cells] = series[:, column].max() ** 2
        marks.ask(excess, d / (2 * p + 2))
    return marks


def _share_out(found: Comparison, marks: Marks, squares: Array, order: int) -> None:
    """Ask for the fewest pieces that bring the sum of the squares, which fall like h^2·order, down to 1."""
    power = found.space.tdim / (2 * order + found.space.tdim)
    total, weight = summed(found.comm, np.array([squares.sum(), (squares**power).sum()]))
    if total <= 1:
        return
    share = weight ** (-1 / (1 - power))
    for _ in range(3):  # cells under their share stay as they are, which leaves more for the others
        left = found.comm.allreduce((squares * np.maximum(squares / share, 1) ** (power - 1)).sum())
        share /= left
    marks.ask(squares / share, power)


def _places(found: Comparison) -> dict[int, Indices]:
    """The cells on which a series depends most: that of a probe, and those at the ends of a flux's part."""
    discrete, dofs = found.discrete, found.space.V.dofmap.list[: found.space.cells.size]
    places, first = {column: cells for column, (_, cells) in found.probes.items()}, 0
    plain = len(discrete.observed.own_columns) - 2 * (count := len(discrete.observed.fluxes))
    for own, functionals in zip(discrete.report.own, discrete.functionals, strict=True):
        for column, index in enumerate(own[plain:], first + plain):
            shares = found.space.function(functionals.fixed_shares[(index - plain) % count]).x.array
            places[column] = np.flatnonzero((abs(shares - 0.5) < 0.499)[dofs].any(axis=1))
        first += len(own)
    return places


def singular(mesh: Simplices, squares: Array, degree: int) -> Mask:
    """The vertices at which the cells hold far more of the `squares` than the ring of cells around them."""
    count, corners = len(mesh.points), mesh.cells.shape[1]
    sums = np.bincount(mesh.cells.ravel(), np.repeat(squares, corners), count)
    rivals = np.zeros(count)
    np.maximum.at(rivals, mesh.cells, sums[mesh.cells].max(axis=1, keepdims=True))
    tops = np.flatnonzero((sums >= rivals) & (sums > 0))
    starts = np.arange(0, mesh.cells.size + 1, corners)
    links = sparse.csr_array((np.ones(mesh.cells.size), mesh.cells.ravel(), starts), (len(mesh.cells), count))
    patches = links.T.tocsr()[tops]
    rings = ((patches @ links @ links.T) > 0) @ squares - sums[tops]
    found = np.zeros(count, dtype=bool)
    found[tops] = sums[tops] > _SHARPNESS[degree] * rings
    return found


def reaches(mesh: Simplices, excess: Array, degree: int) -> Array:
    """How long the cells at each singular vertex may be. Their squared error falls no slower than h."""
    sizes, worst = np.full(len(mesh.points), np.inf), np.ones(len(mesh.points))
    np.minimum.at(sizes, mesh.cells, mesh.lengths[mesh.edges[1]].max(axis=1, keepdims=True))
    np.maximum.at(worst, mesh.cells, excess[:, None])
    shrunk = sizes * np.maximum(1 / worst, _DEEPEST[mesh.tdim])
    return np.where(singular(mesh, excess, degree) & (worst > 2), shrunk, np.inf)
