"""A problem after discretising space, and its reduction to a few dozen modes."""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.arrays import Array
from subdiffx.errors import refusal
from subdiffx.forms.functionals import Functionals, Observed
from subdiffx.forms.loads import terms
from subdiffx.forms.matrices import Stiffness, mass_matrix
from subdiffx.forms.problem import Problem, statement_of
from subdiffx.forms.space import Space
from subdiffx.parallel import summed
from subdiffx.solver import krylov, projection
from subdiffx.solver.basis import Basis
from subdiffx.solver.decomposition import Decomposition, NoDecomposition, takes_series
from subdiffx.solver.forcing import Forcing
from subdiffx.solver.grid import SAME_TIME
from subdiffx.solver.memo import Memo
from subdiffx.solver.method import Method, series_depth
from subdiffx.solver.pencil import Mass, Pencil, Scaled


class Operators:
    """The space and the matrices of a problem. Collective."""

    def __init__(self, problem: Problem, method: Method, memo: Memo) -> None:
        self.statement = statement = statement_of(problem)
        memo.notes += problem.domain.notes
        self.stiffness = stiffness = Stiffness.of(statement)
        self.space = space = memo.get("space", None, lambda: Space(problem.domain, method.degree, statement))
        self.mass = mass = memo.get("mass", None, lambda: Mass(mass_matrix(space), space.fixed))

        def pencil() -> Pencil:
            K = stiffness.assemble(space, mass.matrix, memo.notes)
            return Pencil(mass, K, space.tdim, stiffness.seals(space), method.petsc)

        self.pencil = memo.get("pencil", stiffness.key, pencil)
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

    Models of one problem with other numbers may share a `memo`.
    """

    def __init__(
        self, problem: Problem, end: float, method: Method, observed: Observed, memo: Memo | None = None
    ) -> None:
        self.memo = memo = memo or Memo()
        super().__init__(problem, method, memo)
        self.alpha, self.end, self.method, self.observed = self.statement.alpha, end, method, observed
        self.comm, self.depth = self.space.comm, series_depth(method, self.alpha)
        space, system = self.space, self.system

        functionals = memo.get("functionals", None, lambda: Functionals(space, observed, memo.notes))
        tests = memo.get("tests", None, lambda: [self.mass.lift(share) for share in functionals.fixed_shares])
        shape = len(tests), space.size
        # The flux through fixed nodes is the residual of the weak form, tested with their lifting.
        fluxes = np.reshape([system.on_all_nodes(test) for test in tests], shape)
        self._facet_rows = functionals.facet_rows(self.statement)
        self._rows = [functionals.rows, fluxes + self._facet_rows]
        data = terms(space, self.statement, functionals.flux_facets)
        self.forcing = Forcing(data, system, space.share, np.reshape(tests, shape), self.alpha, end, memo)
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
        locked = self.memo.get("modes", pencil, self._locked)
        space = self.memo.get("krylov", pencil, lambda: krylov.KrylovSpace(pencil, locked))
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
            self.alpha, self.end, basis.eigenvalues, loads, self.forcing.onsets, finite, self.depth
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

        Besides an onset, that may be a fast change in the rest of a product, such as a narrow pulse.
        """
        starts = self.forcing.starts
        following = np.searchsorted(times, starts * (1 + SAME_TIME), side="right")
        waits = times[following[following < times.size]] - starts[following < times.size]
        wait, gap = float(waits.min()), float(np.diff(times).min())
        if gap < wait / 2 and self.forcing.has_product_rests and (rate := self.forcing.fastest_product):
            return min(wait, max(gap, 0.1 / rate))
        return wait
