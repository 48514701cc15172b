"""The transfer function from some inputs to all channels, by whichever solver suits the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import greatest, summed
from subdiffx.solver.algebra.band import Band
from subdiffx.solver.algebra.defaults import TOLERANCE
from subdiffx.solver.algebra.petsc_options import OptionValue
from subdiffx.solver.transfer.channels import Channels
from subdiffx.solver.transfer.direct import BandedSystem, is_narrow
from subdiffx.solver.transfer.inputs import InputProfiles
from subdiffx.solver.transfer.reduced import ReducedSystem, SpeciesBasis

_EPSILON = np.finfo(float).eps / 2
# A round adds at least so many vectors and this share of the basis, so that the change shows the error.
_LEAST_NEW, _GROWTH = 4, 0.15
_INDEPENDENT = 1e-3  # residuals' directions below this share of the largest are left for a later round
_SAME = 1e-11  # signatures that differ by less come from the same matrices and profiles
_ROUGHEST = 1e-3  # the loosest tolerance of an iterative solve. Empirical.


@dataclass(frozen=True)
class PointResponses:
    """The responses at some `points`.

    Attributes:
        coordinates: As (points, inputs, entries): on the basis, or at the owned nodes of all species.
        values: As (points, inputs, channels).
    """

    points: ComplexArray
    coordinates: ComplexArray
    values: ComplexArray


class ModelTransfer:
    """It takes over the `profiles`. `typical` is a real z in the midst of those that will be asked for.

    With `reuse`, it starts from the cache's basis if that spans the Krylov space of this problem too. Any
    other basis would take more solves to mend than a new one takes to build. All collective.

    Attributes:
        basis: None if every point is solved on the whole mesh.
        inherits: Whether it starts from an earlier basis.
    """

    def __init__(
        self,
        discrete: Discrete,
        model: LinearModel,
        profiles: InputProfiles,
        options: Mapping[str, OptionValue],
        typical: float,
        reuse: bool,
    ) -> None:
        self.model, self.channels = model, Channels(discrete, model)
        self._given = self.channels.of_fields(profiles.values.reshape(len(profiles.values), model.fixed.size))
        self._given[..., self.channels.fluxes] += profiles.given_fluxes(model)
        profiles.lift(model)
        self._profiles, self._points, self._typical = profiles, 0, typical
        self.basis: SpeciesBasis | None = None
        self.inherits = False
        layout, tdim, cache = model.layout, discrete.space.tdim, discrete.cache
        if not options and Band.may_suit(layout, tdim):  # PETSc options are a request for PETSc
            band = cache.get("band", None, lambda: Band(layout, model.form.assembler.mass))
            if is_narrow(band, len(model.fixed), tdim):
                self._banded = BandedSystem(model, band, abs(model.symbols(np.array([typical + 0j]))[0]))
                return
        self.basis = basis = cache.get(
            "species basis",
            None,
            lambda: SpeciesBasis(layout, model.fixed, self.channels.weights, tdim, options),
        )
        signature = self._signature()
        alike = signature.shape == basis.signature.shape and (abs(signature - basis.signature) < _SAME).all()
        self.inherits = bool(reuse and alike and basis.shift is not None)
        if not self.inherits:
            basis.restart(signature, bool(model.fluxes))
        self._reduced = ReducedSystem(model, self.basis, profiles.loads)
        self._of_vectors = np.zeros((len(model.rows), 0, self.channels.count))
        self._earlier_work = self._work()

    def at(self, z: ComplexArray, size: int | None = None) -> PointResponses:
        """On the whole basis, or on its first vectors."""
        symbols, inputs = self.model.symbols(z), len(self._profiles.values)
        if self.basis is None:
            self._points += z.size
            x = self._banded.solve(symbols, self._profiles.loads)
            flat = x.reshape(z.size * inputs, x.shape[2])
            parts = self.channels.of_fields(flat.real.astype(float)) + 1j * self.channels.of_fields(
                flat.imag.astype(float)
            )
        else:
            x = self._reduced.solve(symbols, self.basis.size if size is None else size)
            parts = x.reshape(z.size * inputs, x.shape[2]) @ self._channels_of_vectors()[:, : x.shape[2]]
        parts = parts.reshape(len(parts), z.size, inputs, self.channels.count) + self._given[:, None]
        return PointResponses(z, x, self.channels.with_inflows(z, np.einsum("jk,kjpc->jpc", symbols, parts)))

    def field(self, sampled: PointResponses, weights: ComplexArray) -> Array:
        """Re Σ weights · response as (species, owned nodes), for weights as (points, inputs)."""
        x = np.tensordot(weights, sampled.coordinates, 2).real.astype(float)
        field = x.reshape(self.model.fixed.shape) if self.basis is None else self.basis.fields(x[None])[0]
        return np.asarray(field + np.tensordot(weights.sum(axis=0).real, self._profiles.values, 1))

    def rounding(self, z: complex, sizes: Array) -> Array:
        """About the error that rounding leaves in each species at a z, where they have these `sizes`.

        The rounding of a matrix acts like a reaction of ε times its diagonal. That shows where cells are
        very small or very conductive, and in a sealed body after a very long time.
        """
        model, symbols = self.model, self.model.symbols(np.array([complex(z)]))
        load = np.zeros((len(model.amounts), 1, *model.fixed.shape))
        load[0, 0] = _EPSILON * np.tensordot(abs(symbols[0]), abs(model.diagonals), 1) * sizes[:, None]
        if self.basis is None:
            fields = abs(self._banded.solve(symbols, load)).reshape(model.fixed.shape)
        else:
            x = self._reduced.solve(symbols, self.basis.size, load)[0]
            fields = np.hypot(*self.basis.fields(np.vstack([x.real, x.imag], dtype=float)))
        return greatest(model.comm, np.nan_to_num(fields, nan=np.inf).max(axis=1, initial=0))

    def grow(
        self, sampled: PointResponses, weights: ComplexArray, excess: float, shift: float | None = None
    ) -> int:
        """Add vectors for the residuals of some results, which `weights` (rows, points, inputs) define.

        `excess` is the factor by which they have yet to improve. With a `shift`, it factorises anew.
        Returns the number of independent residuals.
        """
        basis, model = self.basis, self.model
        assert basis is not None
        if shift is not None or basis.shift is None:
            basis.factorise(model, shift or self._typical)
        assert basis.shift is not None
        activity.report(f"Building the basis: {basis.size} vectors")
        wanted = basis.size + max(_LEAST_NEW * len(model.fixed), _GROWTH * basis.size)
        residuals = self._reduced.residuals(model.symbols(sampled.points), sampled.coordinates, weights)
        loads = self._independent(residuals)
        rank, rtol = len(loads), float(np.clip(0.1 / excess, TOLERANCE, _ROUGHEST))
        stores = model.symbols(np.array([basis.shift + 0j]))[0].real
        while len(loads):
            size = basis.size
            news = basis.extend(basis.solved(loads, rtol))
            if basis.size == size or basis.size >= wanted:
                break
            loads = self._independent(model.stored(news, stores))  # the next step of Krylov's sequence
        return rank

    def summary(self) -> dict[str, Any]:
        if self.basis is None:
            solves = self._points * len(self._profiles.values)
            return {
                "basis_size": 0,
                "linear_solver": "banded",
                "solves": solves,
                "factorizations": self._points,
            }
        solves, factorizations = (self._work() - self._earlier_work).clip(0).tolist()
        kind = self.basis.solver.kind if self.basis.solver else "none"
        return {
            "basis_size": self.basis.size,
            "linear_solver": kind,
            "solves": solves,
            "factorizations": factorizations,
        }

    def notes(self) -> list[str]:
        return self.basis.solver.notes if self.basis and self.basis.solver else []

    def _signature(self) -> Array:
        """Numbers that change if the Krylov space does: the directions of the loads and of the matrices.

        With one species, multiples of the plain mass matrix only shift the spectrum. So the orders, the
        temperings and uniform capacities and reactions do not count, nor does a factor of the rest.
        """
        model, probe = self.model, self.channels.random_vector()
        local, symbols = (
            model.layout.ghosted(probe[None]),
            model.symbols(np.array([self._typical + 0j]))[0].real,
        )
        image = np.zeros((len(model.fixed), model.layout.local))
        for term in model.terms:
            if len(model.fixed) > 1 or term.matrix is not model.form.assembler.mass:
                image[term.row] += symbols[term.k] * term.factor * term.matrix(local)[0]
        loads = self._profiles.loads
        rows = [*model.layout.owned(image), *loads.reshape(int(np.prod(loads.shape[:3])), probe.size)]
        products, squares = summed(model.comm, np.array([[row @ probe, row @ row] for row in rows])).T
        return np.asarray(
            products / np.sqrt(np.where(squares > 0, squares, 1) * model.comm.allreduce(probe @ probe))
        )

    def _work(self) -> Any:
        solver = self.basis.solver if self.basis else None
        return np.array([solver.solves, solver.factorizations] if solver else [0, 0])

    def _independent(self, loads: Array) -> Array:
        """Combinations that span most of (rows, species, owned nodes), whatever the size of each row."""
        comm, flat = self.model.comm, loads.reshape(len(loads), self.model.fixed.size)
        largest = greatest(comm, abs(flat).max(axis=1, initial=0))
        flat = flat[largest > 0] / largest[largest > 0, None]
        if len(flat) > 1:
            squares, directions = np.linalg.eigh(summed(comm, flat @ flat.T))
            flat = directions[:, squares > _INDEPENDENT**2 * squares[-1]].T[::-1] @ flat
        return flat.reshape(len(flat), *self.model.fixed.shape)

    def _channels_of_vectors(self) -> Array:
        """As (k, vectors, channels)."""
        assert self.basis is not None
        known, basis, (species, size) = self._of_vectors.shape[1], self.basis, self.model.fixed.shape
        for first in range(known, basis.size, 8):  # a few at a time, to bound the memory
            owners = basis.owners[first : first + 8]
            fields = np.zeros((owners.size, species, size))
            fields[np.arange(owners.size), owners] = basis.vectors[first : first + 8, :size]
            found = self.channels.of_fields(fields.reshape(owners.size, species * size))
            self._of_vectors = np.concatenate([self._of_vectors, found], axis=1)
        return self._of_vectors
