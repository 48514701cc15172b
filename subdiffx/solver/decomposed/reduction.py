"""The problem on a few dozen modes.

Boundary values g are lifted to a function L g that is M-orthogonal to the modes φ. With
u = Σ y φ + L g, each mode obeys ∂ᵅy + λ y = (b − K L g)·φ. No derivative of g appears, so a boundary
value is a load like any other, and may jump or disagree with the initial data.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra import projection
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.krylov import KrylovSpace
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.algebra.responses import Inputs, Window, shift_for
from subdiffx.solver.decomposed.forcing import Forcing, Loads
from subdiffx.solver.temporal.grid import SAME_TIME

_BALANCED = 1e-13  # a load whose total is this share of its size, or less, has the total 0 but for rounding
_EARLIEST = 1e-60  # of the end: powers of 1/t up to the fourth stay within the range of a float
_MOST_SPREAD = 1e12  # of eigenvalues that one basis can resolve in double precision, with digits to spare


@dataclass(frozen=True)
class Reduction:
    """A solution is a row of coordinates: one for each mode, then the factor of each profile's lifting.

    Attributes:
        loads: Each mode's (b − K L g)·φ, as (profiles, modes).
        liftings: The L g, as (profiles, owned nodes). None if all boundary values are zero.
        overlaps: The liftings' products with one another under M, as (profiles, profiles).
        error: The basis's relative error.
        projected: The number of modes, at the front, that are Π_L.
    """

    basis: Basis
    loads: Array
    liftings: Array | None
    overlaps: Array
    error: float
    projected: int

    def field(self, coordinates: Array) -> Array:
        """The owned entries of the solution with these coordinates."""
        modal, factors = np.split(coordinates, [self.basis.eigenvalues.size])
        field = self.basis.field(modal)
        return field if self.liftings is None else field + factors @ self.liftings

    def norms(self, coordinates: Array) -> Array:
        """The L² norm of each row."""
        modal, factors = np.hsplit(coordinates, [self.basis.eigenvalues.size])
        return np.sqrt(abs((modal**2).sum(axis=1) + ((factors @ self.overlaps) * factors).sum(axis=1)))


def window_of(forcing: Forcing, wanted: Array, grid: Array) -> Window:
    """The time scales that matter to results at the `wanted` times, which rise from 0 to the end.

    The shortest is the least wait between a switch of the data and a look at the solution. Products
    that are stepped through the `grid` add their frequencies.
    """
    starts = forcing.starts
    following = np.searchsorted(wanted, starts * (1 + SAME_TIME), side="right")
    waits = wanted[following[following < wanted.size]] - starts[following < wanted.size]
    first = min(
        [float(waits.min()), *(factor.shortest_wait(wanted) for factor in forcing.piecewise.values())]
    )
    # Steps of τ hold no frequency above π/τ. The factor allows for harmonics, and is empirical.
    frequency = min(4 * forcing.fastest_product, np.pi / np.diff(grid).min()) if forcing.stepped else 0.0
    return Window(first, float(wanted[-1]), float(frequency), bool(forcing.piecewise) or starts.size > 1)


def stiffest(system: ScaledPencil) -> float:
    """About the largest eigenvalue on the mesh. It is positive even where no node is free."""
    return max(system.factor * system.pencil.stiffest + system.offset, 1e-300)


def down_to_the_mesh(window: Window, system: ScaledPencil, alpha: float) -> Window:
    """The window, extended to the time λ^(−1/α) of the mesh's stiffest mode, before which nothing moves."""
    spread = np.clip(stiffest(system) * window.last**alpha, 1, _MOST_SPREAD)
    shortest = window.last * spread ** (-1 / alpha)
    return replace(window, first=min(window.first, max(shortest, _EARLIEST * window.last)), brief=True)


def transients(forcing: Forcing, alpha: float, end: float) -> Array:
    """Times that resolve the known part, which changes on every time scale after a start or a switch.

    They are the knots of the data, and after each start waits that grow by a factor of 4. The first is
    so short that its power α is lost in rounding beside that of the end.
    """
    shortest = max(float(np.finfo(float).eps) ** (1 / alpha), _EARLIEST)
    waits = end * 4.0 ** -np.arange(1, -np.log(shortest) / np.log(4))
    starts = forcing.starts
    lengths = np.diff(starts, append=end)
    times = [starts, *(factor.g.knots for factor in forcing.piecewise.values())]
    for start, length in zip(starts, lengths, strict=True):
        times.append(start + waits[(waits < length) & (waits > 100 * SAME_TIME * start)])
    found = np.unique(np.concatenate(times))
    return found[found < end]


class Galerkin:
    """Projects the profiles of the data on a basis that suits them. All collective.

    The last profile holds the initial data. The basis begins with `eigenpairs` modes from SLEPc.
    Problems that differ in numbers alone share their basis through the `cache`.
    """

    def __init__(
        self, system: ScaledPencil, alpha: float, profiles: Loads, eigenpairs: int, cache: Cache
    ) -> None:
        self._system, self._pencil, self._alpha = system, system.pencil, alpha
        self._profiles, self._eigenpairs, self._cache = profiles, eigenpairs, cache

    def reduced(self, window: Window, tolerance: float) -> Reduction:
        """On a basis that gives each profile's response to the tolerance, throughout the window."""
        system, pencil, cache = self._system, self._pencil, self._cache
        self._shift = cache.get("shift", pencil, lambda: shift_for(system, self._alpha, window.middle))
        pencil.guard(self._shift, (window.last**-self._alpha + system.offset) / system.factor)
        locked = cache.get("modes", pencil, self._locked)
        space = cache.get("krylov", (pencil, pencil.refines), lambda: KrylovSpace(pencil, locked))
        projected = locked.eigenvalues.size if self._eigenpairs else 0

        lifted, extensions = self._extensions()
        inputs = self._inputs(lifted, extensions, window)
        basis, error = space.basis(inputs, tolerance)
        basis = replace(basis, eigenvalues=system.eigenvalues(basis.eigenvalues))

        seeds = inputs.loads
        loads = pencil.inner(seeds, basis.vectors) @ basis.rotation
        if pencil.constant is not None:  # the mass would drift by the rounding of such a total times Tᵅ
            loads[abs(loads[:, 0]) <= _BALANCED * summed(pencil.comm, abs(seeds) @ pencil.constant), 0] = 0
        overlaps = np.zeros((len(seeds), len(seeds)))
        if not lifted.size:
            return Reduction(basis, loads, None, overlaps, error, projected)

        # So far a lifted profile's loads are c = φ·M H g. Its lifting is L g = H g − Σ c φ, and so
        # (b − K L g)·φ = λ c + (b − K H g)·φ.
        liftings = np.zeros(seeds.shape)
        liftings[lifted] = extensions - basis.field(loads[lifted].T)
        images = np.array([pencil.full_mass(v) for v in liftings[lifted]])
        overlaps[:, lifted] = pencil.inner(liftings, images)
        residuals = self._profiles.load[lifted] - [system.on_all_nodes(v) for v in extensions]
        loads[lifted] *= basis.eigenvalues
        loads[lifted] += pencil.inner(residuals, basis.vectors) @ basis.rotation
        return Reduction(basis, loads, liftings, overlaps, error, projected)

    def _inputs(self, lifted: Indices, extensions: Array, window: Window) -> Inputs:
        """The problems that the basis has to solve: one for each profile.

        With the value g, the solution is the extension H g plus the response to (σ − ∂ᵅ) M H g.
        Unlike K times any other lifting, that load is smooth, and no larger where K is large.
        """
        system, pencil, seeds = self._system, self._pencil, self._profiles.load.copy()
        seeds[lifted] = np.reshape([pencil.full_mass(v) for v in extensions], extensions.shape)
        seeds[:, pencil.fixed] = 0
        initial = np.zeros(len(seeds))
        initial[-1] = 1
        source = 1 - initial
        source[lifted] = system.factor * self._shift - system.offset
        initial[lifted] = -1
        return Inputs(system, self._alpha, seeds, source, initial, window)

    def extended(self, role: str, values: Array, loads: Array) -> Array:
        """The solutions of (σ M + K) v = load with these boundary values, for the basis's first σ."""
        pencil = self._pencil
        digest = hashlib.blake2b(values.tobytes() + loads.tobytes()).digest()
        key = pencil, pencil.refines, pencil.comm.allgather(digest)
        return self._cache.get(role, key, lambda: pencil.extended(self._shift, values, loads))

    def _extensions(self) -> tuple[Indices, Array]:
        """The numbers of the profiles that have boundary values, and their extensions."""
        values, loads = self._profiles.values, self._profiles.load
        lifted = np.flatnonzero([] if values is None else summed(self._pencil.comm, abs(values).sum(axis=1)))
        if values is None or not lifted.size:
            return lifted, loads[:0]
        return lifted, self.extended("liftings", values[lifted], loads[lifted] / self._system.factor)

    def _locked(self) -> Basis:
        """The exact modes that the basis begins with: those of Π_L, or the constant of a sealed body."""
        if self._eigenpairs:
            return projection.lowest_modes(self._pencil, self._eigenpairs)
        return projection.kernel(self._pencil)
