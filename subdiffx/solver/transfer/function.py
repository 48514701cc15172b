"""The transfer function from some inputs to all channels, by whichever solver suits the mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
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
from subdiffx.solver.transfer.reservoirs import ReservoirLevels

EPSILON = np.finfo(float).eps / 2
# A round adds at least so many vectors and this share of the basis, so that the change shows the error.
_LEAST_NEW, _GROWTH = 4, 0.15
_INDEPENDENT = 1e-3  # residuals' directions below this share of the largest are left for a later round
_SAME = 1e-11  # signatures that differ by less come from the same matrices and profiles
_MOST_KEPT = 150  # vectors of a basis for other values. With more, a new one costs less. Empirical.
_ROUGHEST = 1e-3  # the loosest tolerance of an iterative solve. Empirical.


@dataclass(frozen=True)
class PointResponses:
    """The responses at some `points`.

    Attributes:
        coordinates: As (points, inputs, entries): on the basis, or at the owned nodes of all species.
            Here the inputs are followed by those of the `ReservoirLevels`.
        values: As (points, inputs, channels).
    """

    points: ComplexArray
    coordinates: ComplexArray
    values: ComplexArray


class ModelTransfer:
    """It takes over the `profiles`. `typical` is a real z in the midst of those that will be asked for.

    With `reuse`, it starts from the cache's basis if that spans the Krylov space of this problem too, or
    holds the derivatives of a nearby solution. Any other basis would take more solves to mend than a new one
    takes to build. A model that lies `beside` another solves nothing itself: see `tangent`. All collective.

    Attributes:
        basis: None if every point is solved on the whole mesh.
        banded, reduced: The system that is solved, without a basis or on it.
        inherits: Whether it starts from an earlier basis.
        same_space: Whether that is one of its own Krylov space.
    """

    def __init__(
        self,
        discrete: Discrete,
        model: LinearModel,
        profiles: InputProfiles,
        options: Mapping[str, OptionValue],
        typical: float,
        reuse: bool,
        beside: "ModelTransfer | None" = None,
    ) -> None:
        self.model, self.channels = model, Channels(discrete, model)
        self.levels = ReservoirLevels(model, profiles)
        profiles = self.levels.profiles
        self._given = self.channels.of_fields(profiles.values.reshape(len(profiles.values), model.fixed.size))
        self._given[..., self.channels.fluxes] += profiles.given_fluxes(model)
        self.levels.add_given_fluxes(self._given)
        profiles.lift(model)
        self.profiles, self.typical, self.banded_work = profiles, typical, np.zeros(2, dtype=int)
        self.basis: SpeciesBasis | None = beside.basis if beside else None
        self.inherits = self.same_space = False
        self._of_vectors = np.zeros((len(model.rows), 0, self.channels.count))
        self._owners, self._editions = (
            np.zeros(0, dtype=int),
            list[int](),
        )  # of the basis when those were found
        self._is_beside, self._earlier_work = beside is not None, np.zeros(2, dtype=int)
        if beside:
            return
        layout, tdim, cache = model.layout, discrete.space.tdim, discrete.cache
        if not options and Band.may_suit(layout, tdim):  # PETSc options are a request for PETSc
            band = cache.get("band", None, lambda: Band(layout, model.form.assembler.mass))
            if is_narrow(band, len(model.fixed), tdim):
                self.banded = BandedSystem(model, band, abs(model.symbols(np.array([typical + 0j]))[0]))
                return
        self.basis = basis = cache.get(
            "species basis",
            None,
            lambda: SpeciesBasis(layout, model.fixed, self.channels.weights, tdim, options),
        )
        reuse = reuse and basis.shift is not None
        self.same_space = reuse and self.has_signature(basis.signature)
        self.inherits = self.same_space or (reuse and basis.has_derivatives and basis.size <= _MOST_KEPT)
        if self.inherits:
            self.reduced = ReducedSystem(model, basis, model.terms, profiles.loads)
        else:
            self.restart()
        self._earlier_work = self._work()

    def restart(self) -> None:
        """Give up the basis so far."""
        assert self.basis is not None
        self.basis.restart(
            self.signature, bool(self.model.fluxes or self.model.level_loads), self.channels.sketches.T
        )
        self.reduced = ReducedSystem(self.model, self.basis, self.model.terms, self.profiles.loads)
        self.inherits, self._editions = False, []

    def has_signature(self, other: Array) -> bool:
        return self.signature.shape == other.shape and bool((abs(self.signature - other) < _SAME).all())

    def at(self, z: ComplexArray, size: int | None = None) -> PointResponses:
        """On the whole basis, or on its first vectors."""
        return self.responses(z, self._solved(z, size))

    def _solved(self, z: ComplexArray, size: int | None = None) -> ComplexArray:
        symbols = self.model.symbols(z)
        if self.basis is None:
            self.banded_work += z.size * len(self.profiles.values), z.size
            return self.banded.solve(symbols, self.profiles.loads)
        return self.reduced.solve(symbols, self.reduced.loads(symbols)[..., :size])

    def responses(self, z: ComplexArray, x: ComplexArray) -> PointResponses:
        """Those of the solutions with the coordinates x."""
        values = self.levels.eliminated(z, self._channels(z, x))
        return PointResponses(z, x, self.channels.with_inflows(z, values))

    def _channels(self, z: ComplexArray, x: ComplexArray) -> ComplexArray:
        symbols, count = self.model.symbols(z), self.channels.count
        found = np.tensordot(symbols, self._given, 1)
        if self.basis is not None:
            parts = np.tensordot(x, self._channels_of_vectors()[:, : x.shape[2]], (2, 1))
            return np.asarray(found + np.einsum("jk,jpkc->jpc", symbols, parts))
        for row in np.flatnonzero(summed(self.model.comm, x.any(axis=(0, 2)).astype(float))):
            parts = self.channels.of_fields(np.vstack([x[:, row].real, x[:, row].imag], dtype=float))
            real, imaginary = parts.reshape(len(parts), 2, z.size, count).swapaxes(0, 1)
            found[:, row] += np.einsum("jk,kjc->jc", symbols, real + 1j * imaginary)
        return found

    def field(self, sampled: PointResponses, weights: ComplexArray) -> Array:
        """Re Σ weights · response as (species, owned nodes), for weights as (points, inputs)."""
        return self._field(sampled.coordinates, self.levels.weights(sampled.values, weights))

    def _field(self, coordinates: ComplexArray, weights: ComplexArray) -> Array:
        x = np.tensordot(weights, coordinates, 2).real.astype(float)
        field = x.reshape(self.model.fixed.shape) if self.basis is None else self.basis.fields(x[None])[0]
        return np.asarray(field + np.tensordot(weights.sum(axis=0).real, self.profiles.values, 1))

    def rounding(self, z: complex, sizes: Array) -> Array:
        """About the error that rounding leaves in each species at a z, where they have these `sizes`.

        The rounding of a matrix acts like a reaction of ε times its diagonal. That shows where cells are
        very small or very conductive, and in a sealed body after a very long time.
        """
        model, symbols = self.model, self.model.symbols(np.array([complex(z)]))
        load = np.zeros((len(model.amounts), 1, *model.fixed.shape))
        load[0, 0] = EPSILON * np.tensordot(abs(symbols[0]), abs(model.diagonals), 1) * sizes[:, None]
        if self.basis is None:
            fields = abs(self.banded.solve(symbols, load)).reshape(model.fixed.shape)
        else:
            x = self.reduced.solve(symbols, self.reduced.loads(symbols, load))[0]
            fields = np.hypot(*self.basis.fields(np.vstack([x.real, x.imag], dtype=float)))
        if model.level_loads:
            fields = fields + self._through_levels(np.array([complex(z)]), load[0, 0])
        return greatest(model.comm, np.nan_to_num(fields, nan=np.inf).max(axis=1, initial=0))

    def _through_levels(self, z: ComplexArray, load: Array) -> Array:
        """The size of the field that a load makes at one point z, by changing the reservoirs' levels.

        By reciprocity, a reservoir takes the load times the field of its own unit level.
        """
        x = self._solved(z)
        units = np.eye(x.shape[1], dtype=complex)[-len(self.model.level_loads) :, None]
        fields = np.array([np.hypot(self._field(x, unit), self._field(x, -1j * unit)) for unit in units])
        taken = summed(self.model.comm, np.tensordot(fields, load, 2))
        levels = abs(np.linalg.solve(self.levels.matrices(z, self._channels(z, x))[0], taken))
        return np.tensordot(levels, fields, 1)

    def grow(
        self, sampled: PointResponses, weights: ComplexArray, excess: float, shift: float | None = None
    ) -> int:
        """Add vectors for the residuals of some results, which `weights` (rows, points, inputs) define.

        `excess` is the factor by which they have yet to improve. With a `shift`, it factorises anew.
        Returns the number of independent residuals.
        """
        weights = self.levels.weights(sampled.values, weights)
        residuals = self.reduced.residuals(self.model.symbols(sampled.points), sampled.coordinates, weights)
        return self.enrich(residuals, excess, shift)

    def enrich(self, residuals: Array, excess: float, shift: float | None = None, results: int = 1) -> int:
        """As `grow`, for residuals (rows, species, owned nodes) of so many unrelated `results`."""
        basis, model = self.basis, self.model
        assert basis is not None
        if shift is not None or basis.shift is None:
            basis.factorise(model, shift or self.typical)
        assert basis.shift is not None
        activity.report(f"Building the basis: {basis.size} vectors")
        growth = 0 if basis.has_derivatives else _GROWTH * basis.size  # few of those vectors serve one result
        wanted = basis.size + max(_LEAST_NEW * len(model.fixed) * results, growth)
        loads = self._independent(residuals)
        rank, rtol = len(loads), float(np.clip(0.1 / excess, TOLERANCE, _ROUGHEST))
        symbols = model.symbols(np.array([basis.shift + 0j]))[0].real
        while len(loads):
            size = basis.size
            news = basis.extend(basis.solved(loads, rtol))
            if basis.size == size or basis.size >= wanted:
                break
            stored = self.reduced.applied(symbols, news, stores=True)  # the next step of Krylov's sequence
            loads = self._independent(stored * ~model.fixed)
        return rank

    def summary(self) -> dict[str, Any]:
        if self.basis is None:
            solves, factorizations = self.banded_work.tolist()
            return {
                "basis_size": 0,
                "linear_solver": "banded",
                "solves": solves,
                "factorizations": factorizations,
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

    @cached_property
    def signature(self) -> Array:
        """Numbers that change if the Krylov space does: the directions of the loads and of the matrices.

        With one species, multiples of the plain mass matrix only shift the spectrum. So the orders, the
        temperings and uniform capacities and reactions do not count, nor does a factor of the rest.
        A product with the matrix's own probe does not see its skew part, so there is a second one.
        """
        model, probes = self.model, self.channels.sketches[:, :2].astype(float)
        probe = probes[:, 0].copy()
        local, symbols = (
            model.layout.ghosted(probe[None]),
            model.symbols(np.array([self.typical + 0j]))[0].real,
        )
        image = np.zeros((len(model.fixed), model.layout.local))
        for term in model.terms:
            if len(model.fixed) > 1 or term.matrix is not model.form.assembler.mass:
                image[term.row] += symbols[term.k] * term.factor * term.matrix(local)[0]
        loads = self.profiles.loads
        rows = [*model.layout.owned(image), *loads.reshape(int(np.prod(loads.shape[:3])), probe.size)]
        *products, squares = summed(model.comm, np.array([[*(row @ probes), row @ row] for row in rows])).T
        return np.ravel(
            products / np.sqrt(np.where(squares > 0, squares, 1) * model.comm.allreduce(probe @ probe))
        )

    def _work(self) -> Any:
        solver = self.basis.solver if self.basis and not self._is_beside else None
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
        basis, channels = self.basis, self.channels
        known = sum(
            space.surviving(int((self._owners == species).sum()), edition)
            for species, (space, edition) in enumerate(zip(basis.spaces, self._editions, strict=False))
        )
        found = np.zeros((len(self.model.rows), basis.size, channels.count))
        found[:, :known] = self._of_vectors[:, :known]
        for species, space in enumerate(basis.spaces):
            places = basis.places(species)
            if (new := places >= known).any():
                vectors = space.rows[places.size - new.sum() :, : self.model.layout.size]
                sketches = basis.sketches[species]()[:, new].T
                found[:, places[new]] = channels.of_vectors(species, vectors, sketches)
        self._of_vectors, self._owners = found, basis.owners
        self._editions = [space.edition for space in basis.spaces]
        return found
