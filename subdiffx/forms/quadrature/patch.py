"""Quadrature points in many cells at once."""

from dataclasses import dataclass, field, replace
from typing import Any

import basix
import numpy as np

from subdiffx.expressions.tree import Values, Variables
from subdiffx.forms.geometry.cell_map import CellMap
from subdiffx.forms.jit import compiled_expression
from subdiffx.runtime.arrays import Array, Indices, Mask

PATCH_POINTS = 30_000  # few enough for an expression's temporaries to stay in the processor's cache


@dataclass(frozen=True)
class Patch:
    """Points in some cells, at the same `reference` coordinates in each. In memory, cells run fastest.

    Only `Rule.overlaid` gives patches whose rows are parts of cells. There a cell may come up many
    times, and `reference` and `basis` have a first axis for the rows. The methods serve both kinds.
    """

    mesh: Any
    cells: Indices
    reference: Array  # (points, tdim)
    x: Array  # (3, cells, points)
    weights: Array  # (cells, points)
    basis: Array  # (points, functions)
    dofs: Indices  # (cells, functions)
    # Each UFL expression with its compiled form, by its id. Loading that costs far more than evaluating it.
    _compiled: dict[int, tuple[Any, Any]] = field(default_factory=dict, init=False, repr=False)

    def variables(self, **others: Values) -> Variables:
        return {"x": self.x[0], "y": self.x[1], "z": self.x[2], "place": self, **others}

    def ufl_values(self, expression: Any) -> Array:
        if id(expression) not in self._compiled:
            self._compiled[id(expression)] = expression, compiled_expression(expression, self.reference)
        values: Array = self._compiled[id(expression)][1].eval(self.mesh, self.cells)
        return values.reshape(self.weights.shape)

    def interpolated(self, entries: Array) -> Array:
        """The function with these entries, ghosts included, as (…, cells, points)."""
        local = entries[..., self.dofs]
        if self.basis.ndim == 2:
            return local @ self.basis.T
        return np.asarray(np.einsum("...ci,cqi->...cq", local, self.basis))

    def tested(self, f: Values) -> Array:
        """∫ f φᵢ over each cell, shaped like `dofs`."""
        if self.basis.ndim == 2:
            return np.asarray(self.basis.T @ (f * self.weights).T).T
        return np.asarray(np.einsum("cq,cqi->ci", f * self.weights, self.basis))

    def blocks(self, f: Values) -> Array:
        """∫ f φᵢ φⱼ over each cell, as (cells, functions, functions)."""
        return ((f * self.weights)[:, None, :] * self.basis.swapaxes(-1, -2)) @ self.basis

    def rows(self, chosen: Mask) -> "Patch":
        """The same points in some of the cells."""
        own = {name: getattr(self, name)[chosen] for name in ("reference", "basis") if self.basis.ndim == 3}
        arrays = {name: getattr(self, name)[chosen] for name in ("cells", "weights", "dofs")}
        return replace(self, x=self.x[:, chosen], **arrays, **own)

    def inverse_jacobians(self) -> Array:
        """The gradients of the reference coordinates, as (cells, points, tdim, 3). For whole cells only."""
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        slopes, nodes = element.tabulate(1, self.reference)[1:, ..., 0], CellMap(self.mesh).nodes(self.cells)
        return np.linalg.pinv(np.einsum("dqn,xnc->cqxd", slopes, nodes - nodes[:, :1]))

    def normals(self) -> Array:
        """The outward unit normals, shaped like `x`. For whole facets only."""
        shape = self.mesh.basix_cell()
        outward = basix.cell.facet_outward_normals(shape)
        heights = (basix.geometry(shape) @ outward.T).max(axis=0) - self.reference @ outward.T
        normals = np.einsum("cqdx,d->xcq", self.inverse_jacobians(), outward[heights.max(axis=0).argmin()])
        return np.asarray(normals / np.linalg.norm(normals, axis=0))
