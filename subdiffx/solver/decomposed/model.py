"""A problem after discretising space, and its reduction to a few dozen modes."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import terms
from subdiffx.forms.matrices import Stiffness
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra import krylov, projection
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.pencil import Pencil, Scaled, mass_of
from subdiffx.solver.decomposed.decomposition import Decomposition, NoDecomposition, takes_series
from subdiffx.solver.decomposed.forcing import forcing_of
from subdiffx.solver.method import Method, series_depth
from subdiffx.solver.temporal.grid import SAME_TIME


class Operators:
    """The space and the matrices of a problem. Collective."""

    def __init__(self, discrete: Discrete, method: Method) -> None:
        self.equation, self.cache = discrete.equations[0], (cache := discrete.cache)
        self.stiffness = stiffness = Stiffness.of(self.equation)
        self.space = space = discrete.space
        self.mass = mass = mass_of(discrete)

        def pencil() -> Pencil:
            K = stiffness.assemble(space, mass.matrix, cache.notes)
            return Pencil(mass, K, space.tdim, stiffness.seals(space), method.petsc)

        self.pencil = cache.get("pencil", stiffness.key, pencil)
        self.earlier = self.pencil.solver.solves, self.pencil.solver.factorizations  # of runs that shared it
        self.system = Scaled(self.pencil, stiffness.factor, stiffness.offset)


@dataclass(frozen=True)
class Reduction:
    """A basis and the decomposition on it.

    A solution is a row of coordinates: one for each mode, then each profile's factor, which
    multiplies its lifting. `readings` takes coordinates to series.
    """

    basis: Basis
    decomposition: Decomposition
    readings: Array
    error: float
    projected: int  # the first modes are Π_L


class Model(Operators):
    """Everything that does not depend on the time grid. Building it checks all input. Collective.

    Models of one problem with other numbers may share a `cache`. A `tolerance` is that of a run
    that chooses its own grid.
    """

    def __init__(
        self, discrete: Discrete, end: float, method: Method, tolerance: float | None = None
    ) -> None:
        super().__init__(discrete, method)
        assert self.equation.order is not None
        cache, observed = discrete.cache, discrete.observed
        self.alpha, self.end, self.method, self.observed = self.equation.order, end, method, observed
        self.comm, self.depth = self.space.comm, series_depth(method, self.alpha)
        space, system = self.space, self.system

        functionals = discrete.functionals[0]
        self.width = functionals.rows.shape[0] + 2 * len(observed.fluxes)
        tests = cache.get(
            "tests", None, lambda: [self.mass.lift(share) for share in functionals.fixed_shares]
        )
        shape = len(tests), space.size
        # The flux through fixed nodes is the residual of the weak form, tested with their lifting.
        fluxes = np.reshape([system.on_all_nodes(test) for test in tests], shape)
        self._facet_rows = functionals.facet_rows(self.equation)
        self._rows = [functionals.rows, fluxes + self._facet_rows]
        data = terms(space, self.equation, functionals.flux_facets)
        tolerance = tolerance if method.decomposition == "resummed" else None
        self.forcing = forcing_of(
            data, system, space.share, np.reshape(tests, shape), self.alpha, end, cache, tolerance
        )
        if method.tail == "drop" and (observed.fluxes or any(term.role == "value" for term in data)):
            reason = 'dropping suits neither boundary values other than 0 nor reported fluxes. Use "keep".'
            raise refusal("method.tail", "drop", reason)

    def read(self, vectors: Array) -> Array:
        """The mass, probes, means and the fluxes' functionals of each row."""
        local = [np.concatenate([rows @ v for rows in self._rows]) for v in vectors]
        return summed(self.comm, np.reshape(local, (len(vectors), sum(rows.shape[0] for rows in self._rows))))

    def sizes(self) -> Array:
        """The domain's volume, and then the integral of the transfer coefficient over each flux's part."""
        return summed(self.comm, np.append(self._rows[0][[0]].sum(), -self._facet_rows.sum(axis=1)))

    def reduced(self, times: Array, tolerance: float = krylov.TOLERANCE) -> Reduction:
        """The reduction that is accurate at these times, which rise from 0, and on their steps."""
        pencil, profiles = self.pencil, self.forcing.profiles
        locked = self.cache.get("modes", pencil, self._locked)
        space = self.cache.get("krylov", pencil, lambda: krylov.KrylovSpace(pencil, locked))
        initial = np.arange(len(profiles.load)) == len(profiles.load) - 1
        first = self._shortest_wait(times)
        demand = krylov.Demand(self.system, self.alpha, profiles.load, initial, first, self.end, tolerance)
        basis, error = space.basis(demand)
        basis = replace(basis, eigenvalues=self.system.eigenvalues(basis.eigenvalues))

        projected = locked.eigenvalues.size if self.method.decomposition == "series" else 0
        finite = (np.arange(basis.eigenvalues.size) < projected) | (self.method.decomposition == "none")
        finite &= takes_series(basis.eigenvalues, self.alpha, self.depth, self.end)
        loads = pencil.inner(profiles.load, basis.vectors) @ basis.rotation
        kind = NoDecomposition if self.method.scheme == "l2" else Decomposition
        decomposition = kind(
            self.alpha,
            self.end,
            basis.eigenvalues,
            loads,
            self.forcing.known_terms,
            finite,
            self.depth,
            self.forcing.piecewise,
        )

        of_modes = basis.rotation.T @ self.read(basis.vectors)
        of_lifts = np.zeros((len(profiles.load), of_modes.shape[1]))
        if profiles.lift is not None:
            of_lifts += self.read(profiles.lift)
        of_lifts[:, of_lifts.shape[1] - profiles.direct.shape[1] :] += profiles.direct
        return Reduction(basis, decomposition, np.vstack([of_modes, of_lifts]), error, projected)

    def _locked(self) -> Basis:
        if self.method.modes:
            return projection.lowest_modes(self.pencil, self.method.modes)
        return projection.kernel(self.pencil)

    def _shortest_wait(self, times: Array) -> float:
        """The least time that passes between something happening and a look at the solution.

        Besides a switch, that may be a fast change in the rest of a product, such as a narrow pulse.
        """
        starts = self.forcing.starts
        following = np.searchsorted(times, starts * (1 + SAME_TIME), side="right")
        waits = times[following[following < times.size]] - starts[following < times.size]
        wait, gap = float(waits.min()), float(np.diff(times).min())
        wait = min([wait, *(factor.shortest_wait(times) for factor in self.forcing.piecewise.values())])
        if gap < wait / 2 and self.forcing.has_product_rests and (rate := self.forcing.fastest_product):
            return min(wait, max(gap, 0.1 / rate))
        return wait
