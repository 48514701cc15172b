"""Solving all stages by projection on real bases that last from step to step.

The matrix over the stages has complex eigenvalues, and changes with every step. A basis needs neither
complex arithmetic nor a factorisation for each step: it grows by the preconditioned residual until that
is small, and later steps find most of what they need in it.
"""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance

from subdiffx.forms.general.layout import NodeLayout
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.algebra.subspace import Projections, Tested
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.stages.basis import StageBasis
from subdiffx.solver.collocated.stages.border import LevelBorder, of_body
from subdiffx.solver.collocated.stages.single import SingleStage
from subdiffx.solver.collocated.stages.system import NoConvergence, StageSystem

_BASIS_BYTES, _LEAST_VECTORS, _MOST_VECTORS = 200_000_000, 56, 120
_MOST_ROUNDS = 80
# Directions of the residual down to this share of the largest enrich the basis: under multigrid, and under
# a factorisation, which takes several loads for little more than one.
_DOMINANT = 0.1, 0.01
# A factorisation serves time derivatives from 1/_BELOW to _ABOVE times those that it was made for.
_BELOW, _ABOVE = 4.0, 30.0
_AHEAD, _SOON = 4.0, 1.5  # it is made for ones this much smaller, since steps mostly grow
# After so many rounds, rounding may be in the way. This relative error then does, and the caller refines it.
_ENOUGH_ROUNDS, _SETTLED = 30, 0.01
_PATIENCE = 6  # rounds of one solve after which a factorisation of the present matrix is tried


class GalerkinSolver:
    """See `StageSolver`. Each species has a basis, and the levels of a `border` are coordinates too."""

    exact, shortfall = False, 0.0

    def __init__(
        self,
        layout: NodeLayout,
        fixed: Mask,
        norms: Norms,
        tdim: int,
        options: Mapping[str, OptionValue],
        border: LevelBorder | None = None,
    ) -> None:
        self._layout, self._free, self._norms, self._tdim, self._options = (
            layout,
            ~fixed,
            norms,
            tdim,
            options,
        )
        self._border = border
        fixed = fixed[: border.ties.species] if border else fixed
        most = _BASIS_BYTES // (8 * layout.index_map.size_global)
        most = max(min(most, _MOST_VECTORS) // len(fixed), _LEAST_VECTORS)
        self._bases = [StageBasis(layout, held, most) for held in fixed]
        self._projections = Projections(layout)
        self._single: SingleStage | None = None
        self._earlier = {"solves": 0, "factorizations": 0}  # by the solvers that `restart` has dropped
        # The size of each species' time derivatives in the factorisation, beside the rest.
        self._held = np.full(len(fixed), np.nan)

    def solve(self, system: StageSystem, b: Array, allowed: Array, relative: float) -> Array:
        of_levels, body = self._of_levels(b), of_body(system, len(self._bases))
        b, self.shortfall = b * self._free, relative
        shift, x, left = self._prepared(body), np.zeros(b.shape), b
        tested = [Tested(self._layout, basis, b[:, k]) for k, basis in enumerate(self._bases)]
        weights = self._free / np.maximum(abs(system.storing), 1e-300)
        for count in range(_MOST_ROUNDS):
            coordinates = self._projected(system, tested, of_levels)
            if any(y.any() for y in coordinates):
                local = self._lifted(coordinates)
                x, left = local[..., : self._layout.size], self._layout.owned(system.on_local(local))
                np.multiply(np.subtract(b, left, out=left), self._free, out=left)
            if count == _PATIENCE:
                shift = self._prepared(body, renew=True)
            sizes = self._norms(x)
            aim = np.maximum(np.maximum(allowed, max(relative, 1e-11) * sizes), 1e-300)
            # The time derivatives alone bound the error. The preconditioner gives a sharper estimate.
            bounds = left * weights
            if ((most := self._norms(bounds)) <= aim / 4).all():
                break
            if count >= _ENOUGH_ROUNDS and (most <= np.maximum(aim, _SETTLED * sizes / 4)).all():
                self.shortfall = _SETTLED
                break
            combinations = self._dominant(bounds, most, np.maximum(aim, 1e-6 * most * (sizes == 0)))
            news = self._preconditioned(combinations @ left.swapaxes(0, 1))
            with np.errstate(over="ignore"):
                excess = float((self._norms(news) / aim).max()) * max(1, 1 / shift)
            if excess <= 1 and (count or self._bases[0].size > 1):
                break
            if not np.isfinite(news).all() and self._layout.comm.size == 1:
                raise NoConvergence("a linear solve gave no finite result")
            self._enrich(body, news, coordinates, int(np.clip(np.log10(max(excess, 1)) + 0.5, 1, 4)))
        else:
            raise NoConvergence("its linear solves do not converge")
        for basis, y in zip(self._bases, coordinates[:-1], strict=True):
            basis.remember(y)
        return np.ascontiguousarray(x)

    def repeat(self, system: StageSystem, b: Array) -> Array:
        self.shortfall = 0.0
        tested = [Tested(self._layout, basis, b[:, k]) for k, basis in enumerate(self._bases)]
        coordinates = self._projected(system, tested, self._of_levels(b))
        return np.ascontiguousarray(self._lifted(coordinates)[..., : self._layout.size])

    def restart(self) -> None:
        """Multigrid keeps the levels of its first matrix, and those of long steps fail on short ones."""
        if self._single and not self._single.solver.direct:
            self._earlier = {name: self.summary()[name] for name in self._earlier}
            self._single, self._held = None, np.full(self._held.size, np.nan)

    def notes(self) -> list[str]:
        return self._single.solver.notes if self._single else []

    def summary(self) -> dict[str, Any]:
        solver = self._single.solver if self._single else None
        return {
            "linear_solver": solver.kind if solver else "none",
            "solves": self._earlier["solves"] + (solver.solves if solver else 0),
            "factorizations": self._earlier["factorizations"] + (solver.factorizations if solver else 0),
            "basis_size": sum(basis.size for basis in self._bases),
        }

    def _prepared(self, system: StageSystem, renew: bool = False) -> float:
        """Fit the preconditioner to this system. Returns its time derivatives' least share of those held.

        Species of different orders outgrow it at different rates, and it would hide the errors of any such.
        """
        sums = np.array([abs(system.storing).sum(axis=1), abs(system.forcing).sum(axis=1)])
        storing, forcing = summed(self._layout.comm, sums)
        size = 1 / max(float((forcing / np.maximum(storing, 1e-300)).max()), 1e-30)
        sizes = np.maximum(storing, 1e-300) / np.where(forcing > 0, forcing, 1)
        if self._single is None:
            symmetric = len(self._bases) == 1 and all(part.matrix.symmetric for part in system.parts)
            self._single = SingleStage(system, self._tdim, self._options, symmetric)
        shares, wanted = sizes / self._held, min(1, 1 / size)
        if renew or not (shares.min() >= 1 / _BELOW and wanted * shares.min() <= _ABOVE):
            shift = wanted / (_SOON if renew else _AHEAD)
            self._held = shift * sizes
            self._single.update(system, shift)
        return float((sizes / self._held).min())

    def _of_levels(self, b: Array) -> Array:
        """The right-hand sides of the reservoirs' equations."""
        return self._border.tested(b) if self._border else np.zeros((len(b), 0))

    def _lifted(self, coordinates: list[Array]) -> Array:
        local = np.empty((len(coordinates[0]), len(self._free), self._layout.local))
        for k, basis in enumerate(self._bases):
            np.matmul(coordinates[k], basis.rows, out=local[:, k])
        if self._border:
            local[:, len(self._bases) :] = 0
            local += np.tensordot(coordinates[-1], self._border.local, 1)
        return local

    def _dominant(self, bounds: Array, sizes: Array, aim: Array) -> Array:
        """The combinations of stages that hold most of the residual. Overwrites the `bounds`."""
        bounds /= (aim * ((sizes / aim).max() or 1))[:, None]
        scaled = bounds.reshape(len(bounds), -1)
        squares, directions = np.linalg.eigh(summed(self._layout.comm, scaled @ scaled.T))
        assert self._single is not None
        return np.asarray(
            directions[:, squares >= _DOMINANT[self._single.solver.direct] ** 2 * squares[-1]].T
        )

    def _preconditioned(self, by_species: Array) -> Array:
        """With the levels held, so that their rows stay 0."""
        assert self._single is not None
        species = len(self._bases)
        found = self._single.approximate(by_species[:species].swapaxes(0, 1))
        return np.pad(found, ((0, 0), (0, len(by_species) - species), (0, 0))) if self._border else found

    def _enrich(self, system: StageSystem, news: Array, coordinates: list[Array], depth: int) -> None:
        """Add the vectors, and some steps of their Krylov sequence."""
        blocks = [news]
        stores = [part for part in system.parts if part.stores]
        for _ in range(min(depth, max(1, 8 // len(news))) - 1):
            local, loads = self._layout.ghosted(blocks[-1]), np.zeros((*news.shape[:2], self._layout.local))
            for part in stores:
                loads[:, part.row] += part.size * part.matrix(local[:, part.column])
            blocks.append(self._preconditioned(self._layout.owned(loads).swapaxes(0, 1)))
        vectors = np.concatenate(blocks)
        for k, basis in enumerate(self._bases):
            if basis.size + len(vectors) > basis.most:
                basis.restart(coordinates[k])
            basis.extend(vectors[:, k])

    def _projected(self, system: StageSystem, tested: list[Tested], of_levels: Array) -> list[Array]:
        """The coordinates of each species' stages, and last the levels."""
        bases, loads = self._bases, np.hstack([*(products() for products in tested), of_levels])
        ends, stages = np.cumsum([0, *(basis.size for basis in bases), of_levels.shape[1]]), len(loads)
        *places, levels = (slice(*pair) for pair in pairwise(ends))
        matrices, comm = np.zeros((len(system.couplings), ends[-1], ends[-1])), self._layout.comm
        for matrix, part in zip(matrices, system.couplings, strict=True):
            row, column = part.row, part.column
            if max(row, column) < len(bases):
                matrix[places[row], places[column]] = self._projections(
                    part.matrix, bases[row], bases[column]
                )
            if self._border:
                images = self._border.images(part)
                matrix[levels, levels] = images.corner
                if row < len(bases):
                    matrix[places[row], levels] = summed(comm, bases[row].rows @ images.columns.T)
                if column < len(bases):
                    matrix[levels, places[column]] = summed(comm, images.rows @ bases[column].rows.T)
        over_stages = np.array([part.stages for part in system.couplings])
        try:
            y = _kronecker_solve(over_stages, matrices, loads) if ends[-1] else np.zeros((stages, 0))
        except np.linalg.LinAlgError:
            raise NoConvergence("its Jacobian is singular") from None
        return np.split(y, ends[1:-1], axis=1)


def _equation_sizes(entries: Array) -> Array:
    """What to divide each equation by, so that the pivots do not follow the species' units.

    That is its diagonal entry times the unit in which its unknown balances the matrix (Osborne, 1960).
    """
    diagonal = np.maximum(entries.diagonal(), 1e-300)
    units = matrix_balance(np.nan_to_num(entries / diagonal[:, None]), permute=False, separate=True)[1][0]
    return np.asarray(diagonal * units)


def _kronecker_solve(over_stages: Array, matrices: Array, loads: Array) -> Array:
    """y with Σ C y Aᵀ = loads. If every C is a C₀ + b I, the eigenvectors of C₀ take the stages apart."""
    count, stages = over_stages.shape[:2]
    sizes = _equation_sizes(np.tensordot(abs(over_stages).max(axis=(1, 2)), abs(matrices), 1))
    matrices, loads = matrices / sizes[:, None], loads / sizes
    means = np.trace(over_stages, axis1=1, axis2=2) / stages
    rests = (over_stages - means[:, None, None] * np.eye(stages)).reshape(count, -1)
    first = rests[abs(rests).max(axis=1).argmax()]
    first = first / (abs(first).max() or 1)
    shares = rests @ first / (first @ first or 1)
    gaps = abs(rests - np.outer(shares, first)).max(axis=1)
    if (gaps <= 1e-13 * abs(over_stages).max(axis=(1, 2))).all():
        values, vectors = np.linalg.eig(first.reshape(stages, stages))
        if np.linalg.cond(vectors) < 1e5:
            A, B = np.tensordot(shares, matrices, 1), np.tensordot(means, matrices, 1)
            apart = np.linalg.solve(vectors, loads)
            upper = values.imag >= 0  # the others are their conjugates
            solved = np.linalg.solve(values[upper, None, None] * A + B, apart[upper, :, None])[..., 0]
            return np.asarray(((vectors[:, upper] * np.where(values[upper].imag > 0, 2, 1)) @ solved).real)
    whole = np.tensordot(over_stages, matrices, (0, 0)).transpose(0, 2, 1, 3).reshape(loads.size, loads.size)
    return np.linalg.solve(whole, loads.ravel()).reshape(loads.shape)
