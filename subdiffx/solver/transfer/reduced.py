"""Galerkin projection on a real basis that grows by the preconditioned residual.

A new vector is A(σ)⁻¹ r, for a real shift σ and the residual r of some result that is still wrong. With
one kernel these vectors span the rational Krylov space of that shift (Ruhe, "Rational Krylov sequence
methods for eigenvalue computation", Linear Algebra Appl. 58, 1984). Unlike Arnoldi's recurrence, this
also holds up with several kernels, with many inputs, and with rough iterative solves.
Each species has vectors of its own, so their units do not matter.
"""

from collections.abc import Mapping

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.general.layout import NodeLayout
from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.coupled import coupled_matrix
from subdiffx.solver.algebra.linear import LinearSolver
from subdiffx.solver.algebra.petsc_options import OptionValue

_DEPENDENT = 1e-12  # a vector that shrinks to this when orthogonalised adds nothing
_SECOND_PASS = 0.3  # nor does one that shrinks to this in the second pass: it was only rounding
_ROOM = 64  # vectors that are allocated at first. Memory that is never written to costs nothing
_AT_ONCE = 2_000_000  # entries of small matrices that are factorised in one call


class SpeciesBasis:
    """Vectors that each belong to one species, and the shifted solves that make them. All collective.

    They are orthonormal with some `weights` on the nodes, and vanish where their species is `fixed`.
    Problems that differ in numbers alone may share a basis.

    Attributes:
        owners: The species of each vector.
        shift: The real z at which the solver was last given A(z), or None.
        signature: What tells the problems that it suits.
    """

    def __init__(
        self, layout: NodeLayout, fixed: Mask, weights: Array, tdim: int, options: Mapping[str, OptionValue]
    ) -> None:
        self._layout, self._fixed, self._weights = layout, fixed, weights
        self._tdim, self._options = tdim, options
        self._vectors = np.empty((0, layout.local))
        self.owners: Indices = np.zeros(0, dtype=int)
        self.shift: float | None = None
        self.solver: LinearSolver | None = None
        self._structure: object = None
        self.signature: Array = np.zeros(0)

    def restart(self, signature: Array, fluxes: bool) -> None:
        """Begin anew. The solver keeps its symbolic factorisation.

        A projection keeps the balance of a species' amount if one vector is 1 on all its free nodes. That
        shows in a sealed body, or if `fluxes` are reported. Otherwise it would only cost solves.
        """
        self._vectors = np.empty((_ROOM, self._layout.local))
        self.owners, self.shift, self.signature = self.owners[:0], None, signature
        sealed = summed(self._layout.comm, self._fixed.sum(axis=1, dtype=float)) == 0
        self.extend((~self._fixed & (sealed | fluxes)[:, None])[None].astype(float))

    @property
    def size(self) -> int:
        return self.owners.size

    @property
    def vectors(self) -> Array:
        """As (vectors, local nodes)."""
        return self._vectors[: self.size]

    def fields(self, coordinates: Array) -> Array:
        """From (rows, the first vectors) to (rows, species, owned nodes)."""
        size = coordinates.shape[1]
        owned = self._vectors[:size, : self._layout.size]
        parts = [
            (coordinates * (self.owners[:size] == species)) @ owned for species in range(len(self._fixed))
        ]
        return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)

    def truncate(self, size: int) -> None:
        self.owners = self.owners[:size]

    def extend(self, fields: Array) -> Array:
        """Add what is new in some fields (rows, species, owned nodes). Returns that, in their units."""
        news = np.zeros(fields.shape)
        for species in range(len(self._fixed)):
            block, sizes = fields[:, species].copy(), np.ones(len(fields))
            kept = np.arange(len(fields))
            for least in (_DEPENDENT, _SECOND_PASS):  # two passes of Gram–Schmidt are enough
                lengths = self._orthonormalise(block, species, least)
                block, kept, sizes = block[lengths > 0], kept[lengths > 0], (sizes * lengths)[lengths > 0]
            news[kept, species] = sizes[:, None] * block
            self._append(block, species)
        return news

    def factorise(self, model: LinearModel, shift: float) -> None:
        """Solve with this model's A(shift) from now on."""
        symbols, comm = model.symbols(np.array([shift + 0j]))[0].real, self._layout.comm
        blocks = sorted({(term.row, term.column) for term in model.terms})
        # Without a reaction that feeds, one species without a flow is positive definite.
        symmetric = len(blocks) == 1 and all(term.matrix.symmetric for term in model.terms)
        feeds = any(not t.matrix.balanced and (t.factor * t.matrix.diagonal < 0).any() for t in model.terms)
        symmetric &= not comm.allreduce(int(feeds))
        sizes = summed(comm, np.tensordot(symbols, abs(model.diagonals), 1).sum(axis=1))
        self._scales = sizes.max() / np.where(sizes > 0, sizes, sizes.max())[:, None]
        data = np.zeros((len(blocks), model.terms[0].matrix.entries.nnz))
        for term in model.terms:
            factor = symbols[term.k] * term.factor * self._scales[term.row, 0]
            data[blocks.index((term.row, term.column))] += factor * term.matrix.entries.data
        matrix = coupled_matrix(self._layout, model.terms[0].matrix, blocks, self._fixed)
        matrix.setValuesCOO(data.ravel())
        if self.solver is None or self._structure != (blocks, symmetric):
            fixed = np.flatnonzero(self._fixed.T.ravel())
            self.solver = LinearSolver(matrix, fixed, self._tdim, self._options, symmetric=symmetric)
        self.solver.update((1.0, matrix))
        matrix.destroy()  # the solver has a copy, and factorises only later
        self.shift, self._structure = shift, (blocks, symmetric)

    def solved(self, loads: Array, rtol: float) -> Array:
        """A(shift)⁻¹ times each of (rows, species, owned nodes)."""
        assert self.solver is not None
        by_node = (loads * self._scales).swapaxes(1, 2).reshape(len(loads), self._fixed.size)
        found = self.solver.solve_each(by_node, rtol)
        return found.reshape(len(loads), *self._fixed.T.shape).swapaxes(1, 2)

    def _orthonormalise(self, block: Array, species: int, least: float) -> Array:
        """One pass, in place. Returns the length that was left of each row, or 0 if it adds nothing."""
        comm, old = self._layout.comm, self.vectors[:, : self._layout.size]
        weighted = block * self._weights
        before = np.sqrt(summed(comm, np.einsum("in,in->i", weighted, block)))
        block -= (summed(comm, weighted @ old.T) * (self.owners == species)) @ old
        lengths = np.zeros(len(block))
        for i, v in enumerate(block):
            if i:
                v -= summed(comm, block[:i] @ (v * self._weights)) @ block[:i]
            length = np.sqrt(comm.allreduce((v * self._weights) @ v))
            lengths[i] = length if length > least * before[i] else 0
            v *= 1 / length if lengths[i] else 0
        return lengths

    def _append(self, block: Array, species: int) -> None:
        size, grown = self.size, self.size + len(block)
        if grown > len(self._vectors):
            roomier = np.empty((3 * grown, self._layout.local))
            roomier[:size] = self.vectors
            self._vectors = roomier
        if len(block):
            self._vectors[size:grown] = self._layout.ghosted(block)
        self.owners = np.append(self.owners, np.full(len(block), species))


class ReducedSystem:
    """Vᵀ A(z) V and Vᵀ bₖ for a basis V, which follow it as it grows. All collective."""

    def __init__(self, model: LinearModel, basis: SpeciesBasis, loads: Array) -> None:
        """The `loads` are the bₖ, as (k, inputs, species, owned nodes)."""
        self._model, self.basis, self._loads = model, basis, loads
        self._matrices = np.zeros((len(loads), 0, 0))
        self._projected = np.zeros((*loads.shape[:2], 0))

    def solve(self, symbols: ComplexArray, size: int, loads: Array | None = None) -> ComplexArray:
        """The coordinates on the first `size` vectors, as (points, inputs, size), or for other `loads`."""
        self._follow()
        projected = (self._projected if loads is None else self._tested(loads, 0))[..., :size]
        matrices = self._matrices[:, :size, :size]
        found = np.zeros((len(symbols), projected.shape[1], size), dtype=complex)
        stride = max(1, _AT_ONCE // max(size, 1) ** 2)
        for first in range(0, len(symbols) if size else 0, stride):
            some = symbols[first : first + stride]
            scales = 1 / (abs(some) @ abs(np.diagonal(matrices, axis1=1, axis2=2)))[..., None]
            A, b = np.tensordot(some, matrices, 1), np.tensordot(some, projected, 1).swapaxes(1, 2)
            try:
                found[first : first + stride] = np.linalg.solve(scales * A, scales * b).swapaxes(1, 2)
            except np.linalg.LinAlgError:
                found[first : first + stride] = np.nan
        return found

    def residuals(self, symbols: ComplexArray, coordinates: ComplexArray, weights: ComplexArray) -> Array:
        """Re Σ weights · (b − A V y) over points and inputs, as (rows, species, owned nodes).

        The `weights` are (rows, points, inputs), and the `coordinates` y are (points, inputs, vectors).
        """
        model, layout = self._model, self._model.layout
        of_loads = np.einsum("rjp,jk->krp", weights, symbols).real
        of_vectors = np.einsum("jrv,jk->krv", weights.swapaxes(0, 1) @ coordinates, symbols).real
        found = np.zeros((len(weights), *model.fixed.shape[:1], layout.local))
        for k, some in enumerate(of_vectors):
            local = layout.ghosted(self.basis.fields(some))
            for term in (term for term in model.terms if term.k == k):
                found[:, term.row] -= term.factor * term.matrix(local[:, term.column])
        found = layout.owned(found)
        for some, loads in zip(of_loads, self._loads, strict=True):
            found += np.tensordot(some, loads, 1)
        return np.asarray(found * ~model.fixed)

    def _tested(self, loads: Array, first: int) -> Array:
        """The products of (k, inputs, species, owned nodes) with the vectors from the `first` on."""
        basis, size = self.basis, self._model.layout.size
        found = np.zeros((*loads.shape[:2], basis.size - first))
        for species in range(loads.shape[2]):
            found += (loads[:, :, species] @ basis.vectors[first:, :size].T) * (
                basis.owners[first:] == species
            )
        return summed(self._model.comm, found)

    def _follow(self) -> None:
        """Project on the vectors that have come since the last call."""
        vectors, owners, known = self.basis.vectors, self.basis.owners, self._matrices.shape[1]
        if owners.size <= known:
            return
        added = np.zeros((len(self._matrices), owners.size, owners.size))
        for term in self._model.terms:
            tests, trials = owners == term.row, owners == term.column
            columns, rows = known + np.flatnonzero(trials[known:]), known + np.flatnonzero(tests[known:])
            block = term.factor * (vectors @ term.matrix(vectors[columns]).T) * tests[:, None]
            added[term.k][:, columns] += block
            if term.matrix.symmetric and term.row == term.column:
                added[term.k][rows, :known] += block[:known].T
            elif known:
                images = vectors[rows] @ term.matrix.entries
                added[term.k][rows, :known] += term.factor * (images @ vectors[:known].T) * trials[:known]
        added = summed(self._model.comm, added)
        added[:, :known, :known] = self._matrices
        self._matrices = added
        self._projected = np.concatenate([self._projected, self._tested(self._loads, known)], axis=2)
