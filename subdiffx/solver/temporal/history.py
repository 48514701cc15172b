"""The memory of the L2 formula, in bounded time and space.

Steps are taken in blocks. Within a block the formula's own weights apply. Everything older lives in
a few dozen exponential sums, which one matrix product per block reads and another one updates.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dgemm

from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal import exponentials, l2
from subdiffx.solver.temporal.grid import is_uniform

BLOCK = 32


class History:
    """The Caputo derivative of order 1 − ν of a vector that is fed in increment by increment.

    At each step, `split` gives the derivative as weight × (the increment to come) + known, and
    `push` takes that increment. A `block` as long as the grid gives the direct sum.
    """

    def __init__(self, times: Array, nu: float, size: int, block: int = BLOCK) -> None:
        self._times, self._nu, self._block = times, nu, block
        shortest = np.min(times[2:] - times[:-2], initial=times[-1])
        self._rates, self._amounts = exponentials.kernel_sum(nu, shortest, times[-1])
        self._sums = np.zeros((self._rates.size, size))
        # Row 0 is the increment before the block. Each later row holds the sums' share in its
        # step, until that step's increment replaces it.
        self._rows = np.zeros((block + 1, size))
        self._start = self._taken = self._length = 0
        self._uniform = is_uniform(times)
        self._tables: dict[str, tuple[Array, ...]] = {}

    def split(self) -> tuple[float, Array]:
        """The weight of the coming increment, and the part of the derivative already known."""
        if self._taken == self._length:
            self._close_block()
            self._open_block()
        i = self._taken
        return self._own[i], np.dot(self._near[i, : i + 2], self._rows[: i + 2])

    def push(self, increment: Array) -> None:
        """Finish the step that `split` began."""
        self._taken += 1
        self._rows[self._taken] = increment

    def state(self) -> dict[str, Array]:
        """What `restore` needs, as arrays whose last axis runs over the vector."""
        self._close_block()
        return {"sums": self._sums, "latest": self._rows[0]}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        """Continue after `step` steps."""
        self._sums[:], self._rows[0] = state["sums"], state["latest"]
        self._start, self._taken, self._length = step, 0, 0

    def _open_block(self) -> None:
        self._length = min(self._block, self._times.size - 1 - self._start)
        self._near, own, far = self._tabulated(self._reading, self._length)
        self._own: list[float] = own.tolist()
        np.matmul(far, self._sums, out=self._rows[1 : self._length + 1])

    def _close_block(self) -> None:
        """Move all intervals but the newest, whose quadratic is not settled, into the sums."""
        taken = self._taken
        if taken and self._sums.size:
            decay, gain = self._tabulated(self._folding, taken)
            self._sums *= decay[:, None]
            increments = self._rows[taken + 1 - gain.shape[1] : taken + 1]
            dgemm(1.0, increments.T, gain.T, beta=1.0, c=self._sums.T, overwrite_c=True)
        self._rows[0] = self._rows[taken]
        self._start, self._taken, self._length = self._start + taken, 0, 0

    def _tabulated(self, build: Callable[[Array], tuple[Array, ...]], length: int) -> tuple[Array, ...]:
        """Tables for the block's first `length` steps. A uniform grid repeats them."""
        times = self._times[max(self._start - 1, 0) : self._start + length + 1]
        if not (self._uniform and self._start and length == self._block):
            return build(times)
        if build.__name__ not in self._tables:
            self._tables[build.__name__] = build(times)
        return self._tables[build.__name__]

    def _reading(self, times: Array) -> tuple[Array, ...]:
        """For each step: the weights of the rows, of its own increment, and of the sums."""
        if self._start:
            near = l2.weights(times, self._nu, first=2)
        else:
            near = np.pad(l2.weights(times, self._nu), ((0, 0), (1, 0)))
        own = np.diagonal(near, 1).copy()
        np.fill_diagonal(near[:, 1:], 1)
        return near, own, self._amounts * np.exp(-np.outer(times[-own.size :] - times[0], self._rates))

    def _folding(self, times: Array) -> tuple[Array, ...]:
        """How the sums decay over the block, and what each increment adds to them."""
        zeroth, first = exponentials.moments(self._rates, times[:-1])
        gain = l2.on_increments(np.pad(zeroth, ((0, 0), (0, 1))), first, np.diff(times))
        return np.exp(-self._rates * (times[-2] - times[0])), gain
