"""The vectors of data that are no products of space and time, at many times.

On a large mesh one such vector costs as much as a back-substitution, and a run asks for hundreds.
Where bounds show that the data are smooth in time, a few dozen give all the others to rounding, by
Chebyshev interpolation over a window. The windows are the halves, quarters, … of the run.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from subdiffx.expressions.tree import Node, Values
from subdiffx.forms.quadrature.patch import Patch
from subdiffx.forms.quadrature.resolver import Resolved, Resolver
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError
from subdiffx.runtime.parallel import greatest

_NODES = 32  # of Chebyshev in a window: they follow two periods of a wave to rounding
_ROUNDING = 2e-13  # of the smallest vector in a window
_DEEPEST = 6  # halvings. Shorter windows would cost more vectors than a run asks for
_LEAST_POINTS = 2000  # below which interpolation saves nothing
_PATIENCE = 12  # a window is built once it has been asked for so many times
_KEPT_BYTES = 100e6  # on each rank, besides the window in use

type _Window = tuple[int, int]  # its depth and its place


class MovingLoad:
    """∫ node φ at times in (0, end], from its `values` on a patch at one time. All collective."""

    def __init__(
        self,
        node: Node,
        values: Callable[[Patch, float], Values],
        resolved: Resolved,
        resolver: Resolver | None,
        end: float,
    ) -> None:
        self._node, self._values, self.resolved, self._end = node, values, resolved, end
        self._rule, self._comm, self._resolver = resolved.rule, resolved.rule.comm, resolver
        self._rule.keep()
        points = self._comm.allreduce(sum(patch.weights.size for patch in self._rule.patches()))
        self._interpolates = resolver is not None and not resolved.following and points >= _LEAST_POINTS
        self._asked: Counter[_Window] = Counter()
        self._usable: dict[_Window, bool] = {}
        index_map = self._rule.V.dofmap.index_map
        self._size = index_map.size_local
        kept = int(_KEPT_BYTES * self._comm.size / (8 * _NODES * index_map.size_global))
        self._coefficients = lru_cache(1 + kept)(self._interpolated)

    def at(self, times: Array) -> Array:
        """A row for each time."""
        if self.resolved.following:
            rules = zip(self.resolved.at(times), times[:, None], strict=True)
            return np.reshape([rule.at_times(self._values, t) for rule, t in rules], (times.size, self._size))
        if not self._interpolates or not ((times > 0) & (times <= self._end * (1 + 1e-12))).all():
            return self._rule.at_times(self._values, times)
        return self._within((0, 0), times)

    def _within(self, window: _Window, times: Array) -> Array:
        """By the window's interpolant, or by those of its halves if it is too long for one."""
        (depth, index), (first, last) = window, self._ends(window)
        self._asked[window] += times.size
        if self._asked[window] < _PATIENCE or depth > _DEEPEST or times.size == 0:
            return self._rule.at_times(self._values, times)
        if window not in self._usable:
            assert self._resolver is not None
            self._usable[window] = self._resolver.is_smooth(self._node, first, last, _NODES)
        if self._usable[window] and (coefficients := self._coefficients(window)) is not None:
            scaled = (2 * times - first - last) / (last - first)
            return np.asarray(chebyshev.chebvander(scaled, len(coefficients) - 1) @ coefficients)
        self._usable[window], early = False, times <= (first + last) / 2
        if early.all() or not early.any():
            return self._within((depth + 1, 2 * index + int(not early[0])), times)
        rows = np.empty((times.size, self._size))
        for half, chosen in enumerate((early, ~early)):
            rows[chosen] = self._within((depth + 1, 2 * index + half), times[chosen])
        return rows

    def _ends(self, window: _Window) -> tuple[float, float]:
        depth, index = window
        return self._end * index / 2**depth, self._end * (index + 1) / 2**depth

    def _interpolated(self, window: _Window) -> Array | None:
        """The Chebyshev coefficients, as rows, if they fall to rounding."""
        (first, last), nodes = self._ends(window), chebyshev.chebpts1(_NODES)
        try:
            rows = self._rule.at_times(self._values, first + (last - first) * (nodes + 1) / 2)
        except InputError:  # a time that the run asks for will show it
            return None
        transform = chebyshev.chebvander(nodes, _NODES - 1).T * 2 / _NODES
        transform[0] /= 2
        sizes = np.zeros((2, _NODES))
        sizes[0] = _largest(rows)
        for start in range(0, self._size, 4096):  # in place, since the rows may fill much of the memory
            rows[:, start : start + 4096] = transform @ rows[:, start : start + 4096]
        sizes[1] = _largest(rows)
        sizes = greatest(self._comm, sizes)
        needed = np.flatnonzero(sizes[1] > _ROUNDING * sizes[0].min()).max(initial=0) + 1
        return rows[: needed + 1] if needed <= _NODES - 2 else None


def _largest(rows: Array) -> Array:
    return np.asarray(np.maximum(rows.max(axis=1, initial=0), -rows.min(axis=1, initial=0)))
