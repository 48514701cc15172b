"""Assembly: every matrix of every engine is a sum of the four bilinear forms here.

    mass          ∫ c u v dx            drift         ∫ u b·∇v dx
    diffusion     ∫ D ∇u·∇v dx          anisotropic   ∫ (D ∇u)·∇v dx, for a matrix D

u is the trial function and v the test function. A coefficient enters by its values at the quadrature
points, so that one compiled form serves all formulas. The mass form also exists on any patches: on
facets, at a point, on the pieces of cells that a jump cuts, or for the jumps of u and v across a film.

A matrix is kept in one of two ways. `Assembler` gives each rank's share as a `LocalMatrix`, for models
whose matrices change and are combined at every step. `DistributedMatrix` adds straight into PETSc's
storage, for a large matrix that is built once and should exist only once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from scipy import sparse

from subdiffx.expressions.tree import Values
from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.forms.jit import compiled_form
from subdiffx.forms.petsc_objects import empty_matrix, free_dropped, lasting
from subdiffx.forms.quadrature import Patch, Rule
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import agreed

type FormKind = Literal["mass", "drift", "diffusion", "anisotropic"]
# A coefficient's entries on a patch, row by row. Each broadcasts to (cells, points).
type PatchEntries = Callable[[Patch], Sequence[Values]]
# A coefficient by region. It is 0 on the cells that no rule covers.
type ByRule = Sequence[tuple[Rule, PatchEntries]]

# For each form, the tensor rank of its coefficient, and its integrand.
_INTEGRANDS: dict[FormKind, tuple[int, Callable[[Any, Any, Any], Any]]] = {
    "mass": (0, lambda c, u, v: c * u * v),
    "drift": (1, lambda b, u, v: u * ufl.inner(b, ufl.grad(v))),
    "diffusion": (0, lambda D, u, v: D * ufl.inner(ufl.grad(u), ufl.grad(v))),
    "anisotropic": (2, lambda D, u, v: ufl.inner(D * ufl.grad(u), ufl.grad(v))),
}
# On a mesh with more quadrature points, the room for a coefficient (40 MB an entry) is not kept.
_KEPT_POINTS = 5_000_000


class CellForm:
    """A sum of bilinear forms over all cells, compiled, with room for their coefficients. Collective.

    The forms that are `unweighted` have the coefficient 1, which takes no memory.
    """

    def __init__(
        self, space: Space, weighted: Iterable[FormKind] = (), unweighted: Iterable[FormKind] = ()
    ) -> None:
        self._comm = space.comm
        # For each form: its coefficient as (points, entries), and its rows as (cells, points).
        self._coefficients: dict[FormKind, tuple[Array, Indices]] = {}
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        integrands = [_INTEGRANDS[kind][1](1, u, v) for kind in unweighted]
        for kind in weighted:
            rank, integrand = _INTEGRANDS[kind]
            function, values = space.coefficient((space.gdim,) * rank)
            integrands.append(integrand(function, u, v))
            values = values.reshape(len(values), space.gdim**rank)
            self._coefficients[kind] = values, function.function_space.dofmap.list
        self.compiled = compiled_form(space.integral(sum(integrands)), space.comm)

    def fill(self, kind: FormKind, rule: Rule, coefficient: PatchEntries) -> None:
        """Set a coefficient on the cells of a rule from `Space.on_cells`."""
        values, rows = self._coefficients[kind]
        with agreed(self._comm):
            for patch in rule.patches():
                for column, entry in enumerate(coefficient(patch)):
                    values[rows[patch.cells], column] = entry


class DistributedMatrix:
    """A PETSc matrix on all nodes, to which forms are added. It begins as zero. All collective.

    All such matrices on one space have the same nonzeros. One that is `like` another shares their list.
    """

    def __init__(self, space: Space, like: PETSc.Mat | None = None) -> None:
        self._space, self._like = space, like
        self._comm = lasting(space.comm)
        self._matrix: PETSc.Mat | None = None
        free_dropped(self._comm)

    def add_on_cells(self, terms: Mapping[FormKind, ByRule | None]) -> None:
        """Add some forms, in one pass over the cells. None stands for the coefficient 1."""
        weighted = {kind: parts for kind, parts in terms.items() if parts is not None}
        form = CellForm(self._space, weighted, [kind for kind in terms if kind not in weighted])
        for kind, parts in weighted.items():
            for rule, coefficient in parts:
                form.fill(kind, rule, coefficient)
        assemble_matrix(self._allocated(form), form.compiled)

    def add_on_patches(self, rule: Rule, coefficient: PatchEntries) -> None:
        """Add ∫ c u v by any rule."""
        matrix = self._allocated()
        with agreed(self._space.comm):
            for patch in rule.patches():
                dofs = np.ascontiguousarray(patch.dofs)
                blocks = patch.blocks(coefficient(patch)[0])
                matrix.setValuesLocalRCV(dofs, dofs, blocks.reshape(len(dofs), -1), addv=True)

    def finished(self) -> PETSc.Mat:
        """The sum, with the ranks' shares sent to the owners of the rows."""
        matrix = self._allocated()
        matrix.assemble()
        return matrix

    def _allocated(self, form: CellForm | None = None) -> PETSc.Mat:
        """As late as possible, since making room for a coefficient is the peak in memory."""
        if self._matrix is None and self._like is not None:
            self._matrix = self._like.duplicate()
        elif self._matrix is None:
            form = form or CellForm(self._space, unweighted=["mass"])
            self._matrix = empty_matrix(self._comm, self._space.sparsity(form.compiled))
            if (nodes := self._space.film_nodes).size:  # PETSc drops the room that nothing is added to
                zeros = np.zeros((len(nodes), nodes.shape[1] ** 2))
                self._matrix.setValuesLocalRCV(nodes, nodes, zeros, addv=True)
        return self._matrix


class Assembler:
    """This rank's share of matrices on one space, and gradients at its quadrature points. All collective.

    Attributes:
        mass: ∫ u v dx.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.layout = NodeLayout(space.V)
        self._rule = space.on_cells()
        self._forms: dict[FormKind, CellForm] = {}
        self._uniform: dict[FormKind, tuple[fem.Constant, fem.Form]] = {}
        mass = CellForm(space, unweighted=["mass"])
        self._work = work = la.matrix_csr(space.sparsity(mass.compiled))
        # DOLFINx adds columns for what other ranks would send, which here they never do.
        wanted = work.indices < self.layout.local
        self._wanted = slice(None) if wanted.all() else wanted
        # The nonzeros of every matrix, in compressed sparse rows.
        self._columns = work.indices[self._wanted].astype(np.int32)
        wanted_before = np.append(0, np.cumsum(wanted))
        self._starts = wanted_before[work.indptr[: self.layout.local + 1]].astype(np.int32)
        self.mass = LocalMatrix(self._assembled(mass.compiled))

    @cached_property
    def patches(self) -> list[Patch]:
        """Those of all cells, kept for what is evaluated at every step."""
        self._rule.keep()
        return list(self._rule.patches())

    def each_patch(self) -> Iterable[Patch]:
        """Those of all cells, one at a time, for what is evaluated once."""
        return self._rule.patches()

    def on_cells(self, kind: FormKind, coefficient: PatchEntries) -> LocalMatrix:
        """The matrix of one form over all cells."""
        form = self._forms.get(kind) or CellForm(self.space, [kind])
        if self._rule.size <= _KEPT_POINTS:
            self._forms[kind] = form
        form.fill(kind, self._rule, coefficient)
        return LocalMatrix(self._assembled(form.compiled), balanced=kind != "mass", symmetric=kind != "drift")

    def uniform(self, kind: FormKind, entries: Sequence[float]) -> LocalMatrix:
        """The same for a constant coefficient, which needs neither the quadrature points nor room at them."""
        space, (rank, integrand) = self.space, _INTEGRANDS[kind]
        if kind not in self._uniform:
            constant = fem.Constant(space.mesh, np.zeros((space.gdim,) * rank))
            form = space.integral(integrand(constant, ufl.TrialFunction(space.V), ufl.TestFunction(space.V)))
            self._uniform[kind] = constant, compiled_form(form, space.comm)
        constant, compiled = self._uniform[kind]
        constant.value = np.reshape(entries, (space.gdim,) * rank)
        return LocalMatrix(self._assembled(compiled), balanced=kind != "mass", symmetric=kind != "drift")

    def on_patches(self, patches: list[Patch], coefficient: PatchEntries) -> LocalMatrix:
        """∫ c u v over some facets, or at a point."""
        data = np.zeros(self._columns.size)
        with agreed(self.space.comm):
            for patch in patches:
                np.add.at(data, self._positions(patch.dofs), patch.blocks(coefficient(patch)[0]))
        return LocalMatrix(self.filled(data))

    def filled(self, data: Array) -> sparse.csr_array:
        """The matrix with these values at the common nonzeros."""
        return sparse.csr_array((data, self._columns, self._starts), (self.layout.local,) * 2)

    def gradients(self, rows: Array) -> Array:
        """From functions as (rows, local nodes) to their gradients as (coordinates, rows, cells, points)."""
        shape = len(rows), *self._weights.shape
        return np.array([(G @ rows.T).T.reshape(shape) / self._weights for G in self._weighted_gradients])

    def tested_with_gradients(self, flux: Array) -> Array:
        """∫ flux · ∇φᵢ dx as (rows, local nodes), for a flux that is shaped like `gradients`."""
        components = flux.reshape(*flux.shape[:2], self._weights.size)
        shares = (G.T @ q.T for G, q in zip(self._weighted_gradients, components, strict=True))
        return np.asarray(sum(shares)).T

    def _positions(self, dofs: Indices) -> Indices:
        """Where each cell's entries ij lie among the nonzeros, as (cells, functions, functions)."""
        starts = self._starts[dofs][..., None]
        longest = (self._starts[dofs + 1] - self._starts[dofs]).max()
        columns = self._columns.take(starts + np.arange(longest), mode="clip")  # (cells, i, longest)
        matches = columns[:, :, None, :] == dofs[:, None, :, None]  # (cells, i, j, longest)
        return np.asarray(starts + matches.argmax(axis=3))

    @cached_property
    def _weights(self) -> Array:
        """Those of the quadrature, as (cells, points)."""
        return np.vstack([patch.weights for patch in self.patches] or [np.zeros((0, 1))])

    @cached_property
    def _weighted_gradients(self) -> list[sparse.csr_array]:
        """For each coordinate x, the matrix that gives ∂u/∂x times the weight at each point of each cell."""
        space, local = self.space, self.layout.local
        points = space.coefficient()[0].function_space
        rows = points.dofmap.list[space.cells].ravel()
        axis = fem.Constant(space.mesh, np.zeros(space.gdim))
        slope = ufl.inner(axis, ufl.grad(ufl.TrialFunction(space.V)))
        form = compiled_form(space.integral(slope * ufl.TestFunction(points)), space.comm)
        found = []
        for direction in np.eye(space.gdim):
            axis.value = direction
            A = fem.assemble_matrix(form)
            shape = A.indptr.size - 1, max(local, int(A.indices.max(initial=0)) + 1)
            whole = sparse.csr_array((A.data.copy(), A.indices.copy(), A.indptr.copy()), shape)
            found.append(whole[rows][:, :local])
        return found

    def _assembled(self, form: fem.Form) -> sparse.csr_array:
        self._work.data[:] = 0
        fem.assemble_matrix(self._work, form)
        return self.filled(self._work.data[self._wanted].copy())
