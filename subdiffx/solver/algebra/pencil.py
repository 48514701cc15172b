"""The matrices M and K of a problem, as the steppers and the bases use them.

A pencil is the pair (K, M) of `forms.matrices`, with its solves. A vector has an entry for each node that
this rank owns, and several vectors are stored as (vectors, owned nodes).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.special import binom

from subdiffx.expressions.tree import ONE, ZERO, Node
from subdiffx.forms import requirements
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import separated, terms
from subdiffx.forms.matrices import Stiffness, mass_matrix, weighted_mass_matrix
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, Regional, key_of
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.contrast import EPSILON, DistributedDifferences, refined
from subdiffx.solver.algebra.defaults import TOLERANCE
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.algebra.shifted import ShiftedSolver

_NEGLIGIBLE = 1e-9  # the relative error up to which the rounding of K is left alone
_BREAKDOWN = 1e-3  # and that from which it might cost K + σ M its definiteness
_PROJECTION_TOLERANCE = 1e-13  # of the first residual: close to what rounding allows
_MOST_ITERATIONS = 5000  # a guard, far above what a projection needs on a valid mesh
_NUDGE = 20 * EPSILON  # more than the rounding in a row of K, relative to its diagonal
_ROUGH = 1e-6  # the tolerance of a solve that only preconditions. Empirical.


class Mass:
    """The mass matrix on all nodes: inner products, projections and liftings. All collective."""

    def __init__(self, M: PETSc.Mat, fixed: Mask) -> None:
        self.matrix, self.fixed = M, np.flatnonzero(fixed)
        self.comm: MPI.Comm = M.getComm().tompi4py()
        self.size = fixed.size
        self._in, self._out = M.createVecs()

    def product(self, A: PETSc.Mat, v: Array) -> Array:
        """A v, for any matrix with the layout of M."""
        result = np.empty(self.size)
        self._in.placeArray(np.ascontiguousarray(v))
        self._out.placeArray(result)
        A.mult(self._in, self._out)
        self._in.resetArray()
        self._out.resetArray()
        return result

    def diagonal(self, A: PETSc.Mat) -> Array:
        """The owned entries of the diagonal of any matrix with the layout of M."""
        result = np.empty(self.size)
        self._out.placeArray(result)
        A.getDiagonal(self._out)
        self._out.resetArray()
        return result

    def __call__(self, v: Array) -> Array:
        return self.product(self.matrix, v)

    def norm(self, v: Array) -> float:
        """The L² norm of the function with these entries."""
        return float(np.sqrt(max(self.comm.allreduce(v @ self(v)), 0)))

    def project(self, load: Array, free_only: bool = False) -> Array:
        """M⁻¹ load, on all nodes or on the free ones.

        Conjugate gradients with the diagonal as preconditioner need a few dozen iterations on any mesh
        (Wathen, "Realistic eigenvalue bounds for the Galerkin mass matrix", IMA J. Numer. Anal. 7, 1987).
        """
        weights = self.diagonal(self.matrix)
        np.divide(1, weights, out=weights, where=weights != 0)
        if free_only:  # a preconditioner that is zero on the fixed nodes keeps CG off them
            weights[self.fixed] = 0
        x, residual = np.zeros(self.size), load.copy()
        direction = weights * residual
        size = first = self.comm.allreduce(residual @ direction)
        for _ in range(_MOST_ITERATIONS):
            if size <= _PROJECTION_TOLERANCE**2 * first:
                return x
            image = self(direction)
            length = size / self.comm.allreduce(direction @ image)
            x += length * direction
            residual -= length * image
            previous, size = size, self.comm.allreduce(residual @ (weights * residual))
            direction = weights * residual + size / previous * direction
        raise SolveError("an L² projection did not converge. Check the mesh for tangled cells.")

    def lift(self, values: Array) -> Array:
        """The function with these values on the fixed nodes that is orthogonal to all free functions."""
        return values - self.project(self(values), free_only=True)


class Pencil:
    """M and K on the free nodes. Vectors keep their fixed entries, as zeros. All collective.

    A `sealed` pencil has the constants in the kernel of K. Rounding would not respect that, so the
    constant part of each product and each solve is set exactly, and the mass is conserved.

    Attributes:
        stiffest: Within a small factor, the largest eigenvalue.
        softest: The same for the part of the mesh where that is least.
        constant: If it is sealed, the constant function with the norm 1.
        refines: Whether products and solves take K in its `DifferenceForm`. See `guard`.
    """

    def __init__(
        self,
        mass: Mass,
        K: PETSc.Mat,
        row_sums: Callable[[], Array],
        tdim: int,
        sealed: bool,
        options: Mapping[str, OptionValue],
    ) -> None:
        self._row_sums = row_sums
        self._guarded = np.inf  # the slowest rate that `guard` has judged
        self._at_risk = False  # whether it has had to
        self.refines = False
        self.full_mass, self.K, self.tdim, self.options = mass, K, tdim, options
        self.comm, self.size, self.fixed = mass.comm, mass.size, mass.fixed
        self.free_size: int = self.comm.allreduce(self.size - self.fixed.size)
        self.solver = ShiftedSolver(mass.matrix, K, mass.fixed, tdim, options)
        self.diagonal: Array = mass.diagonal(K)
        ratios = self.diagonal / mass.diagonal(mass.matrix)
        self.stiffest: float = self.comm.allreduce(ratios.max(initial=0), MPI.MAX)
        self.softest: float = self.comm.allreduce(ratios.min(initial=np.inf), MPI.MIN)
        self.constant: Array | None = None
        if sealed:
            volumes = mass(np.ones(self.size))
            volume = self.comm.allreduce(volumes.sum())
            self._volume = volume
            self._mean = volumes / volume  # its product with a vector is that function's mean
            self.constant = np.full(self.size, volume**-0.5)

    def guard(self, shift: float, rate: float) -> None:
        """Begin to refine if the rounding of K would show in modes as slow as `rate`.

        The response to a reaction of ε K_ii tells. It takes one solve, at a `shift` that is needed anyway.
        """
        judged = rate > self._guarded / 10  # a verdict holds for a decade
        harmless = EPSILON * self.stiffest < _NEGLIGIBLE * rate
        if self.refines or judged or harmless:
            return
        self._guarded = rate
        self._at_risk = True
        if EPSILON * self.stiffest > _BREAKDOWN * rate:
            diagonal = self.K.getDiagonal()
            diagonal.scale(1 + _NUDGE)  # K only preconditions from here on
            self.K.setDiagonal(diagonal)
            self.refines = True
            return
        first, stop = self.K.getOwnershipRange()
        # An even load would move a sealed body as one.
        ramp = 2 * np.arange(first, stop) / self.K.getSize()[0]
        load = self._balanced(EPSILON * self.diagonal * ramp)[0]
        (error,) = self.solve_each(shift, load[None], 1e-2)
        if largest := self.comm.allreduce(abs(error).max(initial=0), MPI.MAX):
            error /= largest
            # The response's Rayleigh quotient, shift + λ, rescales it from the shift to the rate.
            quotient = self.comm.allreduce(error @ load) / largest / self.full_mass.norm(error) ** 2
            self.refines = bool(largest * quotient > _NEGLIGIBLE * (max(quotient - shift, 0) + rate))

    @cached_property
    def differences(self) -> DistributedDifferences:
        return DistributedDifferences(self.K, self._row_sums())

    def mass(self, v: Array) -> Array:
        return self._free(self.full_mass(v))

    def stiffness(self, v: Array) -> Array:
        product = self._free(self.differences(v) if self.refines else self.full_mass.product(self.K, v))
        if self.constant is not None:
            product -= self.comm.allreduce(product.sum()) * self._mean
        return product

    def on_all_nodes(self, v: Array) -> Array:
        """K v for a v with boundary values, fixed rows included."""
        return self.differences(v) if self._at_risk else self.full_mass.product(self.K, v)

    def solve(
        self, a: float, b: float, rhs: Array, rtol: float = TOLERANCE, earlier: Sequence[Array] = ()
    ) -> Array:
        """The solution of (a M + b K) v = rhs. It may continue a sequence of `earlier` ones, newest first."""
        solver = self.solver.at(a / b)
        load, total = self._balanced(rhs / b)
        if self.refines:
            v = refined(
                self.comm,
                lambda v: self.stiffness(v) + a / b * self.mass(v),
                lambda residual: self._with_integral(solver.solve(residual, max(rtol, _ROUGH)), 0),
                load,
                rtol,
            )
        else:
            guess = self._extrapolated(earlier) if earlier and solver.profits_from_guess else None
            v = solver.solve(load, rtol, guess)
        return self._with_integral(v, total * b / a if total else 0)

    def solve_each(self, shift: float, rows: Array, rtol: float = TOLERANCE) -> Array:
        """The solution of (shift M + K) v = row, for each row."""
        if self.refines:
            return np.array([self.solve(shift, 1.0, row, rtol) for row in rows])
        loads, totals = zip(*map(self._balanced, rows.copy()), strict=True)
        found = zip(self.solver.at(shift).solve_each(np.array(loads), rtol), totals, strict=True)
        return np.array([self._with_integral(v, total / shift) for v, total in found])

    def extended(self, shift: float, values: Array, loads: Array) -> Array:
        """For each row, the v with these boundary values and (shift M + K) v = load on the free nodes."""
        images = np.array([self.on_all_nodes(v) + shift * self.full_mass(v) for v in values])
        return values + self.solve_each(shift, loads - images)

    def inner(self, rows: Array, columns: Array) -> Array:
        """The products of two sets of distributed vectors, each stored as rows."""
        return summed(self.comm, rows @ columns.T)

    def _balanced(self, load: Array) -> tuple[Array, float]:
        """Take the constant part out of a sealed pencil's load, in place, and give its total too."""
        total = 0.0 if self.constant is None else self.comm.allreduce(load.sum())
        if total:
            load -= total * self._mean
        return self._free(load), total

    def _with_integral(self, v: Array, integral: float) -> Array:
        """Set the constant part of a sealed pencil's solution, in place."""
        if self.constant is not None:
            v += integral / self._volume - self.comm.allreduce(self._mean @ v)
        return self._free(v)

    def _extrapolated(self, earlier: Sequence[Array]) -> Array:
        """Newton's backward series for the next vector, cut before its smallest term."""
        k = np.arange(len(earlier))
        # Row j is the backward difference ∇ʲv = Σₖ (−1)ᵏ C(j, k) v₋ₖ, and the next vector is Σⱼ ∇ʲv.
        terms = (-1) ** k * binom(k[:, None], k) @ np.array(earlier)
        sizes = summed(self.comm, np.einsum("ij,ij->i", terms, terms))
        guess: Array = terms[: sizes.argmin()].sum(axis=0)
        if self.constant is not None:
            guess -= self.comm.allreduce(self._mean @ guess)
        return guess

    def _free(self, v: Array) -> Array:
        v[self.fixed] = 0
        return v


@dataclass(frozen=True)
class ScaledPencil:
    """A pencil with factor · K + offset · M in place of K."""

    pencil: Pencil
    factor: float
    offset: float

    @property
    def size(self) -> int:
        return self.pencil.size

    def mass(self, v: Array) -> Array:
        return self.pencil.mass(v)

    def stiffness(self, v: Array) -> Array:
        product = self.factor * self.pencil.stiffness(v)
        return product + self.offset * self.pencil.mass(v) if self.offset else product

    def solve(self, a: float, b: float, rhs: Array, earlier: Sequence[Array] = ()) -> Array:
        return self.pencil.solve(a + b * self.offset, b * self.factor, rhs, earlier=earlier)

    def on_all_nodes(self, v: Array) -> Array:
        """The product with the stiffness matrix, fixed rows included."""
        return self.factor * self.pencil.on_all_nodes(v) + self.offset * self.pencil.full_mass(v)

    def lifted(self, loads: Array, values: Array | None) -> tuple[Array, Array | None]:
        """For rows of boundary values g, the loads b − K L g on the free nodes and the liftings L g."""
        if values is None:
            return loads, None
        liftings = np.array([self.pencil.full_mass.lift(row) for row in values])
        return loads - [self.on_all_nodes(lifting) for lifting in liftings], liftings

    def eigenvalues(self, of_pencil: Array) -> Array:
        return self.factor * of_pencil + self.offset


def mass_of(discrete: Discrete) -> Mass:
    """The mass matrix, with the first species' fixed nodes. Collective."""
    space = discrete.space
    return discrete.cache.get("mass", None, lambda: Mass(mass_matrix(space), space.fixed))


def weighted_mass(discrete: Discrete, weight: Node) -> Mass:
    """The same with a positive weight, which is constant in each cell. Collective."""
    mass, space = mass_of(discrete), discrete.space
    if weight == ONE:
        return mass
    matrix, _ = weighted_mass_matrix(space, mass.matrix, {DEFAULT: Datum("model.partition", None, weight)})
    return Mass(matrix, space.fixed)


def initial_field(discrete: Discrete, species: int, load: Array) -> Array:
    """The L² projection of a species' initial data, whose integrals ∫ u φ are the `load`. Collective.

    Under a partition K, the unknown is u/K. Its projection takes the weight K, so that ∫u is kept.
    """
    space, given = discrete.spaces[species], discrete.statement.equations[species]
    partition = space.layers.expression(space.layers.partition(given))
    if partition.constant is not None:
        return mass_of(discrete).project(load)
    of_u = replace(given, initial={name: discrete.in_cells(datum) for name, datum in given.initial.items()})
    initial = [term for term in terms(space, of_u, []) if term.role == "initial"]
    load = separated(initial, space.size, 0.0, Cache()).initial
    return weighted_mass(discrete, partition).project(load)


def system_of(discrete: Discrete, options: Mapping[str, OptionValue]) -> ScaledPencil:
    """M and K of the paper's model. Collective.

    Problems that share a cache and differ in a constant D or c share the pencil, and its factorisations.
    """
    space, mass = discrete.space, mass_of(discrete)
    stiffness = Stiffness.of(discrete.equations[0])

    def build() -> Pencil:
        K = stiffness.assemble(space, mass.matrix)
        row_sums = partial(stiffness.row_sums, space)
        return Pencil(mass, K, row_sums, space.tdim, stiffness.seals(space), options)

    pencil = discrete.cache.get("pencil", stiffness.key, build)
    return ScaledPencil(pencil, stiffness.factor, stiffness.offset)


def weighted_system_of(discrete: Discrete, options: Mapping[str, OptionValue]) -> ScaledPencil:
    """M and K with any capacity, and a reaction c of either sign. Collective.

    The pencil holds the reaction c + shift · capacity, which is nowhere negative, so that it stays
    semidefinite. The offset takes the shift off again.
    """
    equation, space = discrete.equations[0], discrete.space
    like = mass_of(discrete).matrix
    M, least_capacity = weighted_mass_matrix(space, like, equation.storage[0].capacity, requirements.POSITIVE)
    mass = Mass(M, space.fixed)
    reaction, least_reaction = weighted_mass_matrix(space, like, equation.reaction)
    shift = max(0.0, -least_reaction / least_capacity)
    reaction.axpy(shift, M, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    no_reaction: Regional[Datum] = {DEFAULT: Datum(key_of(equation.reaction), 0, ZERO)}
    stiffness = Stiffness.of(replace(equation, reaction=no_reaction))
    K = stiffness.assemble(space, like)
    K.axpy(1 / stiffness.factor, reaction, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    row_sums = stiffness.row_sums(space) + mass.product(reaction, np.ones(space.size)) / stiffness.factor
    sealed = stiffness.seals(space) and not space.comm.allreduce(row_sums.any(), MPI.LOR)
    pencil = Pencil(mass, K, lambda: row_sums, space.tdim, sealed, options)
    return ScaledPencil(pencil, stiffness.factor, -shift)
