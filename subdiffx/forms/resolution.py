"""Noticing data that are too narrow for the mesh, whose integral the quadrature gets wrong."""

import numpy as np
from dolfinx import la

from subdiffx.expressions.tree import Node, evaluate
from subdiffx.forms.data import holds_ufl
from subdiffx.forms.quadrature import Rule
from subdiffx.runtime.arrays import Array, Indices, Mask

_HEAVY = 1e-3  # the share of a load above which a node is looked at again, which bounds the work
_FINER_DEGREE = {1: 99, 2: 20, 3: 8}


def quadrature_error(node: Node, rule: Rule, load: Array, t: float | None = None) -> float:
    """How far a much finer rule moves the integral, relative to its size. Collective.

    `load` is what `rule` made of the expression. Only rules on cells are checked.
    """
    V, comm = rule.V, rule.comm
    if rule.dimension < V.mesh.topology.dim or not node.in_space or holds_ufl(node):
        return 0.0
    size = comm.allreduce(abs(load).sum())
    heavy = la.vector(V.dofmap.index_map)
    heavy.array[: load.size] = abs(load) > _HEAVY * size
    if not comm.allreduce(heavy.array.sum()):
        return 0.0
    heavy.scatter_forward()

    def near(cells: Indices) -> Mask:
        return np.asarray(heavy.array[V.dofmap.list[cells]].any(axis=1))

    def integral(some: Rule) -> float:
        shares = some.vector(
            lambda patch: np.nan_to_num(evaluate(node, patch.variables(t=t)), posinf=0, neginf=0)
        )
        return float(comm.allreduce(shares.sum()))

    used = rule.where(near)
    cells = np.concatenate([np.zeros(0, dtype=np.int32), *(patch.cells for patch in used.patches())])
    finer = Rule.on_cells(V, cells, _FINER_DEGREE[rule.dimension], rule.radial).resolving(node)
    gap = integral(finer) - integral(used.resolving(node))
    return float(abs(gap) / (size + max(gap * np.sign(comm.allreduce(load.sum())), 0)))
