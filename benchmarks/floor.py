"""The floor: a bare DOLFINx script that meshes, assembles, factorises once and back-substitutes 60 times.

python benchmarks/floor.py CELLS
"""

import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc


def elliptic_problem(cells: int) -> tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]:
    """A solver that factorises on first use, a load, and room for the solution."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(square, ("Lagrange", 1))
    square.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))
    bc = fem.dirichletbc(0.0, boundary, V)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = assemble_matrix(fem.form((u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx), bcs=[bc])
    A.assemble()
    b = assemble_vector(fem.form(v * ufl.dx))
    bc.set(b.array)

    ksp = PETSc.KSP().create(square.comm)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("cholesky")
    ksp.getPC().setFactorOrdering("nd")
    return ksp, b, b.duplicate()


if __name__ == "__main__":
    ksp, b, x = elliptic_problem(int(sys.argv[1]))
    for _ in range(60):
        ksp.solve(b, x)
