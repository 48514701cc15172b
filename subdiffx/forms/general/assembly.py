"""The UFL forms of the general model. Their coefficients are values at the quadrature points."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Literal

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from subdiffx.expressions.tree import Values
from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.forms.jit import compiled_form
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.space import Space
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import agreed

type Kind = Literal["mass", "drift", "diffusion", "anisotropic"]

_INTEGRANDS: dict[Kind, tuple[int, Callable[[Any, Any, Any], Any]]] = {  # with the coefficient's rank
    "mass": (0, lambda c, u, v: c * u * v),
    "drift": (1, lambda b, u, v: u * ufl.inner(b, ufl.grad(v))),
    "diffusion": (0, lambda D, u, v: D * ufl.inner(ufl.grad(u), ufl.grad(v))),
    "anisotropic": (2, lambda D, u, v: ufl.inner(D * ufl.grad(u), ufl.grad(v))),
}
_KEPT_POINTS = 5_000_000  # beyond these, a coefficient is not kept for the next matrix


class Assembler:
    """Matrices on one space. All collective."""

    def __init__(self, space: Space) -> None:
        self.space, self.layout = space, NodeLayout(space.V)
        self._rule = space.on_cells()
        self._forms: dict[Kind, tuple[fem.Form, Array, Indices]] = {}
        u, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        form = compiled_form(space.integral(u * v), space.comm)
        self._work = work = fem.create_matrix(form)
        # DOLFINx adds columns for what other ranks would send, which here they never do.
        size, wanted = self.layout.local, work.indices < self.layout.local
        self._wanted = slice(None) if wanted.all() else wanted
        self._columns = work.indices[self._wanted].astype(np.int32)
        self._starts = np.append(0, np.cumsum(wanted))[work.indptr[: size + 1]].astype(np.int32)
        self.mass = LocalMatrix(self._assembled(form))

    @cached_property
    def patches(self) -> list[Patch]:
        """Those of all cells, kept for what is evaluated at every step."""
        self._rule.keep()
        return list(self._rule.patches())

    def each_patch(self) -> Iterable[Patch]:
        return self._rule.patches()

    def on_cells(self, kind: Kind, coefficient: Callable[[Patch], list[Values]]) -> LocalMatrix:
        """The matrix whose coefficient has these entries, row by row."""
        form, view, places = self._forms.get(kind) or self._compiled(kind)
        if self._rule.size <= _KEPT_POINTS:
            self._forms[kind] = form, view, places
        with agreed(self.space.comm):
            for patch in self._rule.patches():
                for column, values in enumerate(coefficient(patch)):
                    view[places[patch.cells], column] = values
        return LocalMatrix(self._assembled(form), balanced=kind != "mass", symmetric=kind != "drift")

    def on_patches(self, patches: list[Patch], coefficient: Callable[[Patch], list[Values]]) -> LocalMatrix:
        """∫ c u v over some facets, or at a point."""
        data = np.zeros(self._columns.size)
        with agreed(self.space.comm):
            for patch in patches:
                starts = self._starts[patch.dofs]
                reach = np.arange((self._starts[patch.dofs + 1] - starts).max())
                near = self._columns.take(starts[..., None] + reach, mode="clip")
                places = starts[..., None] + (near[:, :, None, :] == patch.dofs[:, None, :, None]).argmax(
                    axis=3
                )
                np.add.at(data, places, patch.blocks(coefficient(patch)[0]))
        return LocalMatrix(self.filled(data))

    def filled(self, data: Array) -> sparse.csr_array:
        return sparse.csr_array((data, self._columns, self._starts), (self.layout.local,) * 2)

    def gradients(self, rows: Array) -> Array:
        """Those of the functions in `rows`, as (coordinates, rows, cells, points)."""
        shape = len(rows), *self._weights.shape
        return np.array([(G @ rows.T).T.reshape(shape) / self._weights for G in self._weighted_gradients])

    def tested_with_gradients(self, flux: Array) -> Array:
        """∫ flux · ∇φ, for a flux that is shaped like `gradients`."""
        rows = flux.reshape(*flux.shape[:2], self._weights.size)
        return np.asarray(sum(G.T @ q.T for G, q in zip(self._weighted_gradients, rows, strict=True))).T

    @cached_property
    def _weights(self) -> Array:
        return np.vstack([patch.weights for patch in self.patches] or [np.zeros((0, 1))])

    @cached_property
    def _weighted_gradients(self) -> list[sparse.csr_array]:
        """For each coordinate, the matrix of ∂u/∂x times the weight at each point of each cell."""
        space, found = self.space, []
        points = space.coefficient()[0].function_space
        axis = fem.Constant(space.mesh, np.zeros(space.gdim))
        slope = ufl.inner(axis, ufl.grad(ufl.TrialFunction(space.V)))
        form = compiled_form(space.integral(slope * ufl.TestFunction(points)), space.comm)
        for axis.value in np.eye(space.gdim):
            A = fem.assemble_matrix(form)
            whole = sparse.csr_array((A.data.copy(), A.indices.copy(), A.indptr.copy()), self._shape_of(A))
            found.append(whole[points.dofmap.list[space.cells].ravel()][:, : self.layout.local])
        return found

    def _shape_of(self, A: Any) -> tuple[int, int]:
        return A.indptr.size - 1, max(self.layout.local, int(A.indices.max(initial=0)) + 1)

    def _compiled(self, kind: Kind) -> tuple[fem.Form, Array, Indices]:
        space, (rank, integrand) = self.space, _INTEGRANDS[kind]
        function, view = space.coefficient((space.gdim,) * rank)
        form = space.integral(integrand(function, ufl.TrialFunction(space.V), ufl.TestFunction(space.V)))
        view = view.reshape(len(view), space.gdim**rank)
        return compiled_form(form, space.comm), view, function.function_space.dofmap.list

    def _assembled(self, form: fem.Form) -> sparse.csr_array:
        self._work.data[:] = 0
        fem.assemble_matrix(self._work, form)
        return self.filled(self._work.data[self._wanted].copy())
