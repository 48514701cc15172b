"""The warnings of this engine: about data that the steps may not follow, about tails, and about rounding."""

from collections.abc import Callable

import numpy as np

from subdiffx.problem.equation import Name
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.algebra.basis import Basis
from subdiffx.solver.algebra.contrast import EPSILON, REMEDY, swamped
from subdiffx.solver.algebra.pencil import ScaledPencil
from subdiffx.solver.decomposed.forcing import Forcing
from subdiffx.solver.decomposed.trajectory import Trajectory

_FAINT = 1e-2  # the share of its peak under which the solution is a tail
_TAIL_ERROR = 1e-2  # of the tail itself, which is what a fit on a logarithmic scale would notice
_MOST_LOOKS = 20  # at a tail, each of which forms a field
_MOST_WORK = 2e7  # unknowns times steps on the mesh, up to which a second run is not noticed

_NOTABLE = 1e-5  # of the solution's size: rounding under the default tolerance is not worth a warning
_MODES = 3  # the slowest, in which rounding adds up
_MOST_BIOT = 1e10  # k (ambient − u) cancels to 1/Biot of its terms, and this leaves it six digits


def grid_notes(forcing: Forcing, times: Array) -> list[str]:
    """For a grid that the user gave. Collective."""
    notes = []
    for signal, monitor in zip(forcing.signals, forcing.monitors, strict=True):
        key, change = signal.survey.datum.key, monitor.per_step(times)
        if signal.survey.moving_jump:
            notes.append(
                f"{key} has a jump that moves, which lowers the order in time. "
                "Check the result with more steps, or smooth the jump with a tanh."
            )
        elif change.max() > 1:
            notes.append(
                f"{key} changes faster near t = {times[change.argmax()]:.4g} than the steps "
                "can follow, so the result may be far off. Give time.tolerance instead of a grid."
            )
        elif signal.rough:
            notes.append(
                f"{key} has no power series at t = {signal.rough[0]:.6g} that could be found, which "
                "lowers the order in time. Give time.tolerance, or write it as an expression."
            )
    return notes


class TailCheck:
    """Follows the solution's norm through a `grid`, at its end and at some of the `times`. Collective.

    A tolerance is relative to the solution's peak. Where stepped data have died away, the stepper's error
    falls more slowly than the tail that is left.

    Attributes:
        norms: Those at the times looked at, and then the peak.
    """

    def __init__(self, grid: Array, times: Array) -> None:
        self._grid, self._looks = grid, np.union1d(times[times > 0], grid[-1])[-_MOST_LOOKS:]
        self.norms = np.zeros(self._looks.size + 1)

    def follow(self, trajectory: Trajectory, passed: Array) -> None:
        """`passed` are the grid's times in the trajectory's latest batch, with the one before."""
        (largest,) = trajectory.largest_norms(passed[1:], about=np.zeros(1))
        self.norms[-1] = max(self.norms[-1], trajectory.initial_size, largest)
        for i in np.flatnonzero((self._looks > passed[0]) & (self._looks <= passed[-1])):
            self.norms[i] = trajectory.norm(float(self._looks[i]))

    def notes(self, on_grid: Callable[[Array], Trajectory], unknowns: int) -> list[str]:
        """A warning where twice the step changes a tail. `unknowns` are those stepped on the mesh."""
        norms, peak = self.norms[:-1], self.norms[-1]
        doubtful = (norms < _FAINT * peak) & (norms > 0)
        if doubtful.any() and unknowns * self._grid.size < _MOST_WORK:
            # Half the change is the error at the order 1.58, as in the search for a grid.
            doubtful &= abs(self._with_longer_steps(on_grid) - norms) / 2 > _TAIL_ERROR * norms
        if not doubtful.any():
            return []
        first = doubtful.argmax()
        return [
            f"at t = {self._looks[first]:.4g} the solution is {norms[first] / peak:.0e} of its peak, and "
            f"this tail may be off by more than {_TAIL_ERROR:.0%} of itself, even in its power of t. "
            'Use method.scheme = "collocation" with time.tolerance.'
        ]

    def _with_longer_steps(self, on_grid: Callable[[Array], Trajectory]) -> Array:
        grid = np.union1d(0, self._grid[::-2])
        coarse, trajectory = TailCheck(grid, self._looks), on_grid(grid)
        while (step := trajectory.remainder.step) < grid.size - 1:
            trajectory.remainder.advance(trajectory.remainder.batch)
            coarse.follow(trajectory, grid[step : trajectory.remainder.step + 1])
        return coarse.norms[:-1]


def stiffness_notes(system: ScaledPencil, basis: Basis, rate: float) -> list[str]:
    """A warning if the slowest modes are off, or an error if no digit of them is left. Collective.

    `rate` is T^(−α). With K in its difference form, what is left is the rounding of its entries, which
    shows under extreme anisotropy, and that of the modes themselves.
    """
    pencil, loss = system.pencil, 0.0
    if not pencil.refines:
        return []
    for mode, eigenvalue in zip(*_slowest(basis, skip=pencil.constant is not None), strict=True):
        gross = pencil.differences.gross_energy(mode, pencil.diagonal)
        true = mode @ system.stiffness(mode)
        gross, true = summed(pencil.comm, np.array([gross, true]))
        loss = max(loss, (EPSILON * system.factor * gross + abs(true - eigenvalue)) / (eigenvalue + rate))
    if loss > 1:
        raise swamped()
    note = f"rounding may put the slowest part of the solution off by {loss:.0e} of its size. {REMEDY}"
    return [note] if loss > _NOTABLE else []


def transfer_notes(
    system: ScaledPencil, basis: Basis, rate: float, conductances: dict[Name, float]
) -> list[str]:
    """`conductances` holds the integral of the transfer coefficient for each flux, over the volume."""
    slowest = np.sort(basis.eigenvalues)[int(system.pencil.constant is not None) :][:1] + rate
    return [
        f"the flux through {name} is lost in rounding, since its transfer coefficient is so large. "
        "Give that part a value instead."
        for name, conductance in conductances.items()
        if slowest.size and conductance > _MOST_BIOT * slowest[0]
    ]


def drift_notes(
    system: ScaledPencil, forcing: Forcing, trajectory: Trajectory, alpha: float, end: float
) -> list[str]:
    """A warning if the rounding of the loads has added up, once the trajectory is at its end. Collective.

    That takes sources and sinks that all but cancel, a body that is all but sealed, and a long time.
    """
    pencil, reduction = system.pencil, trajectory.reduction
    if EPSILON * system.factor * pencil.stiffest * end**alpha < _NOTABLE:
        return []
    times = end * np.array([0.382, 0.618, 1])  # golden sections, at which no periodic data vanish together
    factors = abs(forcing.known(times) + forcing.rest(times))
    factors[:, -1] = 0  # the initial data
    modes, eigenvalues = _slowest(reduction.basis, skip=False)
    if pencil.constant is not None and forcing.separable:
        factors[:, reduction.loads[:, 0] == 0] = 0  # these were found to be balanced
    loads = factors @ abs(forcing.profiles.load)
    loads += 0 if forcing.separable else abs(forcing.nonseparable_rest(times).load)
    gross = pencil.inner(loads, abs(modes)).max(axis=0)
    # A steady load f moves a mode by about f / (λ + T^(−α)), and is rounded a few times on its way.
    drift = np.max(4 * EPSILON * gross / (eigenvalues + end**-alpha), initial=0)
    size = max(trajectory.known_sizes()[0], pencil.full_mass.norm(trajectory.field(end)))
    if not drift > _NOTABLE * size > 0:
        return []
    return [
        f"rounding in the sources and fluxes, which all but cancel, may shift the solution by "
        f"{drift / size:.0e} of its size by the end. End sooner."
    ]


def _slowest(basis: Basis, skip: bool) -> tuple[Array, Array]:
    """A few modes and their eigenvalues. The first, which is the constant if there is one, may be skipped."""
    chosen = skip + np.argsort(basis.eigenvalues[skip:])[:_MODES]
    return basis.rotation[:, chosen].T @ basis.vectors, basis.eigenvalues[chosen]
