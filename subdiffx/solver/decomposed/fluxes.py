"""The stepped part of each flux and of its inflow. See readout.py.

∂ᵅ and Iᵅ are the scheme's own, so the flux is the residual of the equations that were solved, and the
inflows add up to the change of mass.
"""

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal import bdf3
from subdiffx.solver.temporal.history import History
from subdiffx.solver.temporal.steppers import Diagonal, Scheme


class SteppedFluxes:
    def __init__(self, scheme: Scheme, count: int) -> None:
        self._scheme, self._integral = scheme, scheme.stepper(Diagonal(np.zeros(count)))
        self._derivative = (_L2Derivative if scheme.name == "l2" else _Bdf3L2Derivative)(scheme, count)
        self._content: Array = np.zeros(count)

    def advance(self, rows: Array) -> Array:
        """From a row of conductions and contents for each step, a row of fluxes and inflows."""
        conduction, content = np.hsplit(rows, 2)
        changes, self._content = np.diff(content, axis=0, prepend=self._content[None]), content[-1].copy()
        fluxes = conduction + self._derivative.advance(changes)
        return np.hstack([fluxes, content + self._integral.advance(conduction)])

    def state(self) -> dict[str, Array]:
        parts = {"inflow": self._integral.state(), "flux": self._derivative.state()}
        named = {f"{part}/{name}": array for part, state in parts.items() for name, array in state.items()}
        return named | {"stored": self._content}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._content = state["stored"]
        if "flux/vectors" not in state:  # as in all checkpoints of format 1
            self._derivative = _L2Derivative(self._scheme, self._content.size)
        self._integral.restore(step, within("inflow", state))
        self._derivative.restore(step, within("flux", state))


def within(part: str, state: dict[str, Array]) -> dict[str, Array]:
    """The arrays named "part/…", by the rest of their names."""
    return {key.split("/")[1]: array for key, array in state.items() if key.startswith(f"{part}/")}


class _L2Derivative:
    """∂ᵅ by the L2 formula."""

    def __init__(self, scheme: Scheme, count: int) -> None:
        self._history = History(scheme.times, 1 - scheme.alpha, count)

    def advance(self, changes: Array) -> Array:
        values = np.empty_like(changes)
        for value, change in zip(values, changes, strict=True):
            weight, known = self._history.split()
            value[:] = weight * change + known
            self._history.push(change)
        return values

    def state(self) -> dict[str, Array]:
        return self._history.state()

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._history.restore(step, state)


class _Bdf3L2Derivative:
    """The e with ∂^(1−α) e = w′, with L2 on the left and BDF3 on the right."""

    def __init__(self, scheme: Scheme, count: int) -> None:
        self._history, self._bdf3 = (
            History(scheme.times, scheme.alpha, count),
            bdf3.coefficients(scheme.times),
        )
        self._step, self._latest = 0, np.zeros((3, count))  # the last two changes of w, and e

    def advance(self, changes: Array) -> Array:
        a0, a1, a2 = self._bdf3[self._step : self._step + len(changes)].T[:, :, None]
        padded = np.vstack([self._latest[:2], changes])
        values = a0 * changes + a1 * padded[1:-1] + a2 * padded[:-2]
        for value in values:
            weight, known = self._history.split()
            value[:] = (value - known) / weight
            self._history.push(value)
        values = self._latest[2] + np.cumsum(values, axis=0)
        self._step, self._latest = self._step + len(changes), np.vstack([padded[-2:], values[-1]])
        return values

    def state(self) -> dict[str, Array]:
        return {"vectors": self._latest, **self._history.state()}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        self._step, self._latest = step, state["vectors"]
        self._history.restore(step, state)
