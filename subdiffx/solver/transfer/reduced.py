"""Galerkin projection on a real basis that grows by the preconditioned residual.

A new vector is A(σ)⁻¹ r, for a real shift σ and the residual r of some result that is still wrong. With
one kernel these vectors span the rational Krylov space of that shift (Ruhe, "Rational Krylov sequence
methods for eigenvalue computation", Linear Algebra Appl. 58, 1984). Unlike Arnoldi's recurrence, this
also holds up with several kernels, with many inputs, and with rough iterative solves.
Each species has vectors of its own, so their units do not matter.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.general.layout import NodeLayout
from subdiffx.forms.general.linear import LinearModel, MatrixTerm
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.coupled import coupled_matrix
from subdiffx.solver.algebra.linear import LinearSolver
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.algebra.subspace import Projections, Subspace, Tested, orthonormalised

_DEPENDENT = 1e-12  # a vector that shrinks to this when orthogonalised adds nothing
_SECOND_PASS = 0.3  # nor does one that shrinks to this in the second pass: it was only rounding
_ROOM = 64  # vectors that are allocated at first. Memory that is never written to costs nothing
_AT_ONCE = 2_000_000  # entries of small matrices that are factorised in one call


class SpeciesBasis:
    """Vectors that each belong to one species, and the shifted solves that make them. All collective.

    They are orthonormal with some `weights` on the nodes, and vanish where their species is `fixed`.
    Problems that differ in numbers alone may share a basis.

    Attributes:
        owners: The species of each vector, in the order in which they came.
        spaces: The vectors of each species, on the local nodes.
        sketches: Their products with the `probes` of `restart`, which all its problems share.
        shift: The real z at which the solver was last given A(z), or None.
        signature: What tells the problems that it suits.
        has_derivatives: Whether it has been grown for the derivatives of a solution by some values too.
    """

    def __init__(
        self, layout: NodeLayout, fixed: Mask, weights: Array, tdim: int, options: Mapping[str, OptionValue]
    ) -> None:
        self._layout, self._fixed, self._weights = layout, fixed, weights
        self._tdim, self._options = tdim, options
        self.spaces: list[Subspace] = []
        self.has_derivatives = False
        self.owners: Indices = np.zeros(0, dtype=int)
        self.shift: float | None = None
        self.solver: LinearSolver | None = None
        self._structure: object = None
        self.signature: Array = np.zeros(0)

    def restart(self, signature: Array, fluxes: bool, probes: Any) -> None:
        """Begin anew. The solver keeps its symbolic factorisation.

        A projection keeps the balance of a species' amount if one vector is 1 on all its free nodes. That
        shows in a sealed body, or if `fluxes` are reported. Otherwise it would only cost solves.
        """
        self.spaces = [Subspace(self._layout.local, _ROOM) for _ in self._fixed]
        self.projections, self.has_derivatives = Projections(self._layout), False
        self.sketches = [Tested(self._layout, space, probes) for space in self.spaces]
        self.owners, self.shift, self.signature = self.owners[:0], None, signature
        sealed = summed(self._layout.comm, self._fixed.sum(axis=1, dtype=float)) == 0
        self.extend((~self._fixed & (sealed | fluxes)[:, None])[None].astype(float))

    @property
    def size(self) -> int:
        return self.owners.size

    def places(self, species: int) -> Indices:
        """Those of a species' vectors among all."""
        return np.flatnonzero(self.owners == species)

    def fields(self, coordinates: Array) -> Array:
        """From (rows, the first vectors) to (rows, species, owned nodes)."""
        parts = []
        for species, space in enumerate(self.spaces):
            own = coordinates[:, self.owners[: coordinates.shape[1]] == species]
            parts.append(own @ space.rows[: own.shape[1], : self._layout.size])
        return parts[0][:, None] if len(parts) == 1 else np.stack(parts, axis=1)

    def truncate(self, size: int) -> None:
        self.owners = self.owners[:size]
        for species, space in enumerate(self.spaces):
            space.truncate(self.places(species).size)

    def extend(self, fields: Array, dependent: float = _DEPENDENT) -> Array:
        """Add what is new in some fields (rows, species, owned nodes). Returns that, in their units."""
        layout, news = self._layout, np.zeros(fields.shape)
        for species, space in enumerate(self.spaces):
            old = space.rows[:, : layout.size]
            block, _, lengths = orthonormalised(
                layout.comm, fields[:, species], old, self._weights.__mul__, dependent, _SECOND_PASS
            )
            if len(block):
                news[lengths > 0, species] = lengths[lengths > 0, None] * block
                space.append(layout.ghosted(block))
                self.owners = np.append(self.owners, np.full(len(block), species))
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


class ReducedSystem:
    """Vᵀ Aₖ V and Vᵀ bₖ for a basis V, which follow it as it grows. All collective."""

    def __init__(
        self, model: LinearModel, basis: SpeciesBasis, terms: Sequence[MatrixTerm], loads: Array
    ) -> None:
        """The `terms` add up to the Aₖ, and the `loads` are the bₖ, as (k, inputs, species, owned nodes)."""
        self._layout, self._fixed = model.layout, model.fixed
        self._basis, self._terms, self._loads = basis, terms, loads
        self._own = self._testing(loads)

    def matrices(self, size: int | None = None) -> Array:
        """As (k, vectors, vectors), or only the first `size` columns."""
        basis = self._basis
        size = basis.size if size is None else size
        found = np.zeros((len(self._loads), basis.size, size))
        for term in self._terms:
            rows, columns = basis.places(term.row), basis.places(term.column)
            columns, spaces = columns[columns < size], (basis.spaces[term.row], basis.spaces[term.column])
            block = basis.projections(term.matrix, *spaces, columns.size)
            found[term.k][np.ix_(rows, columns)] += term.factor * block
        return found

    def loads(self, symbols: ComplexArray, others: Array | None = None) -> ComplexArray:
        """Vᵀ Σ φₖ bₖ as (points, inputs, vectors), for its own bₖ or for `others`."""
        shape = (self._loads if others is None else others).shape[:2]
        found = np.zeros((*shape, self._basis.size))
        for species, tested in enumerate(self._own if others is None else self._testing(others)):
            places = self._basis.places(species)
            found[..., places] = tested().reshape(*shape, places.size)
        return np.tensordot(symbols, found, 1)

    def solve(self, symbols: ComplexArray, loads: ComplexArray) -> ComplexArray:
        """From loads to coordinates, both as (points, inputs, the first vectors)."""
        size = loads.shape[2]
        matrices, found = self.matrices()[:, :size, :size], np.zeros(loads.shape, dtype=complex)
        stride = max(1, _AT_ONCE // max(size, 1) ** 2)
        for points in (slice(i, i + stride) for i in range(0, len(symbols) if size else 0, stride)):
            scales = 1 / (abs(symbols[points]) @ abs(np.diagonal(matrices, axis1=1, axis2=2)))[..., None]
            A, b = np.tensordot(symbols[points], matrices, 1), loads[points].swapaxes(1, 2)
            try:
                found[points] = np.linalg.solve(scales * A, scales * b).swapaxes(1, 2)
            except np.linalg.LinAlgError:
                found[points] = np.nan
        return found

    def applied(self, symbols: Array, fields: Array, stores: bool = False) -> Array:
        """Σ φₖ Aₖ times fields (rows, species, owned nodes), for real φₖ. With `stores`, without A₀."""
        local = self._layout.ghosted(fields)
        found = np.zeros(local.shape)
        for term in (term for term in self._terms if term.k or not stores):
            found[:, term.row] += symbols[term.k] * term.factor * term.matrix(local[:, term.column])
        return self._layout.owned(found)

    def residuals(
        self, symbols: ComplexArray, coordinates: ComplexArray, weights: ComplexArray, loaded: bool = True
    ) -> Array:
        """Re Σ weights · (b − A V y) over points and inputs, as (rows, species, owned nodes).

        The `weights` are (rows, points, inputs), and the `coordinates` y are (points, inputs, vectors).
        Unless `loaded`, b is left out.
        """
        layout, used = self._layout, sorted({term.k for term in self._terms})
        of_vectors = np.einsum("jrv,jk->krv", weights.swapaxes(0, 1) @ coordinates, symbols).real
        found = np.zeros((len(weights), len(self._fixed), layout.local))
        for k in used:
            local = layout.ghosted(self._basis.fields(of_vectors[k]))
            for term in (term for term in self._terms if term.k == k):
                found[:, term.row] -= term.factor * term.matrix(local[:, term.column])
        found = layout.owned(found)
        if loaded:
            found += np.tensordot(np.einsum("rjp,jk->rkp", weights, symbols).real, self._loads, 2)
        return np.asarray(found * ~self._fixed)

    def _testing(self, loads: Array) -> list[Tested]:
        flat = loads.reshape(loads.shape[0] * loads.shape[1], *loads.shape[2:])
        return [Tested(self._layout, space, flat[:, i]) for i, space in enumerate(self._basis.spaces)]
