"""Whether a flow that is too fast for the cells shows in the solution."""

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.fineness.roughness import Roughness
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.peclet import Peclet
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import greatest

_VISIBLE = 3e-3  # the estimated error in one cell, beside the field's range
_FLAT = 1e-9  # of the field's size: a smaller range may be the error of the steps


class Oscillation:
    """A large cell Péclet number does no harm while the cells resolve the field. All collective."""

    def __init__(self, discrete: Discrete, flows: list[Peclet]) -> None:
        self._discrete, self._flows, self._shown = discrete, flows, np.zeros(len(flows))
        self._roughness: dict[int, Roughness] = {}

    def look(self, at: StageValues) -> None:
        """At the solution at one time."""
        for k, flow in enumerate(self._flows):
            flow.look(at)
            if flow.too_large and not self._shown[k]:
                self._shown[k] = self._is_rough(flow.row, at.values[0, flow.row])

    def notes(self) -> list[str]:
        return [flow.warning() for flow, shown in zip(self._flows, self._shown, strict=True) if shown]

    def state(self) -> Array:
        return np.append(self._shown, [flow.worst for flow in self._flows])

    def restore(self, state: Array) -> None:
        self._shown, worst = np.split(state.copy(), [len(self._flows)])
        for flow, row in zip(self._flows, worst.reshape(-1, 5), strict=True):
            flow.worst = row

    def _is_rough(self, row: int, entries: Array) -> bool:
        space = self._discrete.space
        highest, minus_lowest = greatest(space.comm, np.max([entries, -entries], axis=1, initial=-np.inf))
        extent = highest + minus_lowest
        if extent <= _FLAT * max(highest, minus_lowest):
            return False
        if row not in self._roughness:
            self._roughness[row] = Roughness(space, self._discrete.equations[row])
        squares, _ = (roughness := self._roughness[row]).squares((entries + minus_lowest) / extent)
        return bool(space.comm.allreduce(bool((squares > _VISIBLE**2 * roughness.cells.volumes).any())))
