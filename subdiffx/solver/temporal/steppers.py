"""The two time steppers. Both start from v(0) = 0, and neither knows what it steps."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal import bdf3
from subdiffx.solver.temporal.history import BLOCK, History

_GUESS_FROM = 8  # earlier increments, from which an iterative solver takes its first guess. Empirical


class System(Protocol):
    """The matrices M and K, acting on the entries that this rank owns."""

    @property
    def size(self) -> int: ...

    def mass(self, v: Array) -> Array: ...

    def stiffness(self, v: Array) -> Array: ...

    def solve(self, a: float, b: float, rhs: Array, earlier: Sequence[Array] = ()) -> Array:
        """The solution of (a M + b K) v = rhs. An iterative solver may start from the `earlier` ones."""


@dataclass(frozen=True)
class Diagonal:
    """M = I and K = diag(eigenvalues): any system, seen in a basis of its modes."""

    eigenvalues: Array

    @property
    def size(self) -> int:
        return self.eigenvalues.size

    def mass(self, v: Array) -> Array:
        return v

    def stiffness(self, v: Array) -> Array:
        return self.eigenvalues * v

    def solve(self, a: float, b: float, rhs: Array, earlier: Sequence[Array] = ()) -> Array:
        return rhs / (a + b * self.eigenvalues)


class Stepper(ABC):
    """What the schemes share: a history, and the few latest vectors."""

    def __init__(self, system: System, history: History, vectors: int) -> None:
        self.step = 0
        self._system, self._history = system, history
        self._latest: list[Array] = list(np.zeros((vectors, system.size)))
        self._increments: deque[Array] = deque(maxlen=_GUESS_FROM)

    @abstractmethod
    def advance(self, sources: Array, forcing: Array | None = None) -> Array:
        """Take one step for each row of `sources`, and return v at those times. All are (steps, size)."""

    def state(self) -> dict[str, Array]:
        """What `restore` needs. The names are stored in checkpoints: see decomposed/stored.py."""
        return {"vectors": np.array(self._latest), **self._history.state()}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        """Continue after `step` steps."""
        self.step, self._latest = step, list(state["vectors"])
        self._history.restore(step, state)

    def _solve(self, a: float, b: float, rhs: Array) -> Array:
        increment = self._system.solve(a, b, rhs, self._increments)
        self._increments.appendleft(increment)
        return increment


class Bdf3L2(Stepper):
    """M v' = ∂^(1−α)(r − K v) + F, with BDF3 on the left and L2 on the right. Order 2 + α.

    The `sources` are r, with r(0) = 0, and the `forcing` is F. One history serves r and K v.

    This is the paper's scheme (§3.1), with r as in its Remark 2.3. With δ_k = v_k − v_{k−1} and
    Δr = r_k − r_{k−1}, the two formulas are

        v′ ≈ a0 δ_k + a1 δ_{k−1} + a2 δ_{k−2},    ∂^(1−α)(r − K v) ≈ weight · (Δr − K δ_k) + memory,

    where the memory is that of the earlier increments. So a step is one linear solve:

        (a0 M + weight K) δ_k = memory + weight Δr − M (a1 δ_{k−1} + a2 δ_{k−2}) + F_k.
    """

    def __init__(self, system: System, alpha: float, times: Array, block: int = BLOCK) -> None:
        # History takes ν, and gives the derivative of order 1 − ν.
        super().__init__(system, History(times, alpha, system.size, block), vectors=4)
        self._bdf3 = bdf3.coefficients(times)

    def advance(self, sources: Array, forcing: Array | None = None) -> Array:
        system, history = self._system, self._history
        v, r, delta, older = self._latest  # after the step before: v, r, and the last two increments of v
        values = np.empty_like(sources)
        for i, (a0, a1, a2) in enumerate(self._bdf3[self.step : self.step + len(sources)].tolist()):
            delta_r = sources[i] - r
            r = sources[i]
            weight, rhs = history.split()  # the right side begins as the memory
            rhs += weight * delta_r - system.mass(a1 * delta + a2 * older)
            if forcing is not None:
                rhs += forcing[i]
            older = delta
            delta = self._solve(a0, weight, rhs)
            history.push(delta_r - system.stiffness(delta))
            v = np.add(v, delta, out=values[i])
        self._latest = [v.copy(), r.copy(), delta, older]
        self.step += len(sources)
        return values


class DirectL2(Stepper):
    """M ∂ᵅv + K v = r + F, with the L2 formula for ∂ᵅ. Order 3 − α at best.

    With ∂ᵅv ≈ weight · δ_k + memory, a step solves (weight M + K) δ_k = r_k + F_k − K v_{k−1} − M memory.
    """

    def __init__(self, system: System, alpha: float, times: Array, block: int = BLOCK) -> None:
        super().__init__(system, History(times, 1 - alpha, system.size, block), vectors=1)

    def advance(self, sources: Array, forcing: Array | None = None) -> Array:
        system, history = self._system, self._history
        (v,) = self._latest
        values = np.empty_like(sources)
        for i, load in enumerate(sources if forcing is None else sources + forcing):
            weight, memory = history.split()
            delta = self._solve(weight, 1.0, load - system.stiffness(v) - system.mass(memory))
            history.push(delta)
            v = np.add(v, delta, out=values[i])
        self._latest = [v.copy()]
        self.step += len(sources)
        return values


STEPPERS: dict[str, type[Bdf3L2 | DirectL2]] = {"bdf3-l2": Bdf3L2, "l2": DirectL2}


@dataclass(frozen=True)
class Scheme:
    """One of the `STEPPERS`, at an order α and on a grid."""

    name: str
    alpha: float
    times: Array

    def stepper(self, system: System) -> Stepper:
        return STEPPERS[self.name](system, self.alpha, self.times)
