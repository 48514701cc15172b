"""Into how many pieces each cell is to be cut, by equidistribution of the error."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from subdiffx.forms.space import Space
from subdiffx.meshes.refinement.simplices import Simplices
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import greatest, summed
from subdiffx.solver.adaptive.comparison import Comparison
from subdiffx.solver.adaptive.estimate import SpaceEstimate

# By dimension: how far one pass may shrink the cells at a singular vertex. Each halving costs one layer
# of cells around it, which is dear in three dimensions.
_DEEPEST = {1: 2.0**-10, 2: 2.0**-12, 3: 2.0**-4}
# By degree: by what factor the cells at a singular vertex outweigh the ring of cells around them.
# Empirical: the corners and chessboards of test_the_true_error_is_within_the_tolerance.
_SHARPNESS = {1: 2.0, 2: 6.0, 3: 15.0}
_FOR_POLLUTION = 0.5  # the share of a field's squared error that pollution may take
_FAINTEST = 1e-9  # of its largest value: where a field is smaller still, it is noise


@dataclass
class Marks:
    """For each of this rank's cells: the `pieces` wanted, and its squared error over a fair share."""

    pieces: Array
    excess: Array

    def ask(self, excess: Array, power: float) -> None:
        """Ask for excess^power pieces, and for two at least where the excess is more than 2."""
        self.excess = np.maximum(self.excess, excess)
        self.pieces = np.max([self.pieces, excess**power, 2 * (excess > 2)], axis=0)


def marks_for(found: Comparison, estimate: SpaceEstimate, aim: float, pursued: Array) -> Marks:
    """The marks that should bring the `pursued` errors, as (groups, names), down to `aim`. Collective.

    The local error of a field falls like hᵖ⁺¹ where it is. Pollution and the series fall like the square
    of the error in the gradient, wherever that is (the duality argument of Aubin and Nitsche).
    """
    p, cells = found.degree, found.space.cells.size
    marks = Marks(np.ones(cells), np.zeros(cells))
    pollution, series = estimate.pollution / aim, pursued[:, estimate.species :] / aim
    for group, local in enumerate(found.local):
        for species, norm in enumerate(estimate.squared_norms):
            left = 1 - min(pollution[group, species] ** 2, _FOR_POLLUTION)
            squares = local[species] / norm * (estimate.margin / aim) ** 2
            share_out(found.space, marks, squares / left, p + 1)

        # Each goal is a factor by which an error has to fall, with each cell's part in that error.
        energies = gradient_squares(found, found.history[group])
        surplus = pollution[group].max() / np.sqrt(_FOR_POLLUTION)
        goals = [(surplus, (energies / estimate.squared_norms[:, None]).sum(axis=0))]
        if (unmet := series[group] > 1).any():
            heights = _heights(found, group, estimate.levels[unmet].min())
            goals.append((series[group].max(), (energies / heights**2).sum(axis=0)))
        for surplus, parts in goals:
            if surplus > 1 and (total := found.comm.allreduce(parts.sum())) > 0:
                share_out(found.space, marks, parts * surplus / total, p)

    for column, around in _sensitive_cells(found).items():
        excess = np.zeros(cells)
        excess[around] = series[:, column].max() ** 2
        marks.ask(excess, found.space.tdim / (2 * p + 2))
    return marks


def gradient_squares(found: Comparison, squares: Array) -> Array:
    """∫|∇e|² ≈ ∫e²/h² in each cell, from `squares` as (species, cells).

    The gradient of a species that does not move is in no equation. Its error acts on the others as a
    source does, so the length that goes with it is the domain's.
    """
    extent = np.ptp(found.space.domain._bounds, axis=1).max()
    immobile = np.array([equation.immobile for equation in found.discrete.equations])
    return np.asarray(squares / np.where(immobile[:, None], extent, found.cells.sizes) ** 2)


def _heights(found: Comparison, group: int, level: float) -> Array:
    """What the errors are measured against for the sake of a series at this `level`, as (species, cells).

    A faint series reads what comes through places where the field is faint too. So the error counts
    against the field's height in each cell, down to the level of the series.
    """
    departures = found.departures[group]
    tops = greatest(found.comm, departures.max(axis=1, initial=1e-140))
    return np.maximum(departures, max(level, _FAINTEST) * tops[:, None])


def share_out(space: Space, marks: Marks, squares: Array, order: int) -> None:
    """Ask for the fewest pieces that bring the sum of the cells' `squares` down to 1.

    A square s that falls like h^(2·order) becomes s·n^(−2·order/d) when its cell is cut into n pieces.
    The fewest are needed if all pieces hold the same share σ. That gives n = (s/σ)^γ with
    γ = d/(2·order + d), and the sum is 1 for σ = (Σ s^γ)^(−1/(1 − γ)).
    """
    power = space.tdim / (2 * order + space.tdim)
    total, weight = summed(space.comm, np.array([squares.sum(), (squares**power).sum()]))
    if total <= 1:
        return
    share = weight ** (-1 / (1 - power))
    for _ in range(3):  # cells under their share stay as they are, which leaves more for the others
        share /= space.comm.allreduce((squares * np.maximum(squares / share, 1) ** (power - 1)).sum())
    marks.ask(squares / share, power)


def _sensitive_cells(found: Comparison) -> dict[int, Indices]:
    """By column, the cells that matter most to a series: a probe's, or those at the rim of a flux's part."""
    discrete, space = found.discrete, found.space
    dofs, cells = space.V.dofmap.list[: space.cells.size], dict(found.probe_cells)
    for index, column in enumerate(discrete.report.described):
        if column.kind in ("flux", "inflow"):
            assert column.species is not None
            part = discrete.observed.fluxes.index(column.part)
            shares = space.function(discrete.functionals[column.species].fixed_shares[part]).x.array
            on_rim = (shares > 0.001) & (shares < 0.999)  # the node's reaction belongs to several parts
            cells[index] = np.flatnonzero(on_rim[dofs].any(axis=1))
    return cells


def singular(mesh: Simplices, squares: Array, degree: int) -> Mask:
    """The vertices at which the cells hold far more of the `squares` than the ring of cells around them."""
    count, corners = len(mesh.points), mesh.cells.shape[1]
    sums = np.bincount(mesh.cells.ravel(), np.repeat(squares, corners), count)
    # Of neighbouring vertices, only the one with the most is a candidate. The end of an interval shares
    # its only cell with the next vertex, and could never lead by the sum. So there the mean decides.
    scores = sums / np.bincount(mesh.cells.ravel(), minlength=count).clip(1) if mesh.tdim == 1 else sums
    rivals = np.zeros(count)
    np.maximum.at(rivals, mesh.cells, scores[mesh.cells].max(axis=1, keepdims=True))
    tops = np.flatnonzero((scores >= rivals) & (sums > 0))

    starts = np.arange(0, mesh.cells.size + 1, corners)
    entries = np.ones(mesh.cells.size), mesh.cells.ravel(), starts
    vertices_of_cells = sparse.csr_array(entries, (len(mesh.cells), count))
    patches = vertices_of_cells.T.tocsr()[tops]
    with_rings = (patches @ vertices_of_cells @ vertices_of_cells.T) > 0
    rings = with_rings @ squares - sums[tops]
    found = np.zeros(count, dtype=bool)
    found[tops] = sums[tops] > _SHARPNESS[degree] * rings
    return found


def reaches(mesh: Simplices, excess: Array, degree: int) -> Array:
    """For each vertex, how long its cells may be. That is infinite unless it is singular.

    The squared error at a singular vertex falls no slower than h, so the cells shrink by their `excess`.
    """
    sizes, largest = np.full(len(mesh.points), np.inf), np.ones(len(mesh.points))
    np.minimum.at(sizes, mesh.cells, mesh.lengths[mesh.edges[1]].max(axis=1, keepdims=True))
    np.maximum.at(largest, mesh.cells, excess[:, None])
    # Halving meets the deepest size exactly, and rounding must not decide on one more.
    shrunk = sizes * np.maximum(1 / largest, 1.01 * _DEEPEST[mesh.tdim])
    return np.where(singular(mesh, excess, degree) & (largest > 2), shrunk, np.inf)
