"""The memory of the L2 formula, in bounded time and space.

Steps are taken in blocks. Within a block the formula's own weights apply. Everything older lives in
a few dozen exponential sums, which one matrix product per block reads and another one updates.

At step k of a block that follows step n, the derivative is the sum of three parts:

    own    W_kk δ_k                             the increment that is being solved for
    near   Σ W_kj δ_j,  n ≤ j < k               the block's earlier increments, and the one before it
    far    Σ_i w_i exp(−s_i (t_k − t_{n−1})) S_i   with S_i = ∫ exp(−s_i (t_{n−1} − t)) w′(t) dt up to t_{n−1}

W are the weights of l2.py, and s_i, w_i the rates and weights of exponentials.py.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dgemm

from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal import exponentials, l2
from subdiffx.solver.temporal.grid import is_uniform

# Empirical: benchmarks/step_cost.py. The sums are read once a block, and near weights grow with it
BLOCK = 32


class History:
    """The Caputo derivative of order 1 − ν of a vector that is fed in increment by increment.

    At each step, `split` gives the derivative as weight × (the increment to come) + known, and
    `push` takes that increment. A `block` as long as the grid gives the direct sum.
    """

    def __init__(self, times: Array, nu: float, size: int, block: int = BLOCK) -> None:
        self._times, self._nu, self._block = times, nu, block
        # The sums are at least two steps old.
        shortest = np.min(times[2:] - times[:-2], initial=times[-1])
        self._rates, self._weights = exponentials.kernel_sum(nu, shortest, times[-1])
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
        """What `restore` needs. The names are stored in checkpoints: see decomposed/stored.py."""
        self._close_block()
        return {"sums": self._sums, "latest": self._rows[0]}

    def restore(self, step: int, state: dict[str, Array]) -> None:
        """Continue after `step` steps."""
        self._sums[:], self._rows[0] = state["sums"], state["latest"]
        self._start, self._taken, self._length = step, 0, 0

    def _open_block(self) -> None:
        self._length = min(self._block, self._times.size - 1 - self._start)
        self._near, own, far = self._tabulated(self._weight_tables, self._length)
        self._own: list[float] = own.tolist()
        np.matmul(far, self._sums, out=self._rows[1 : self._length + 1])

    def _close_block(self) -> None:
        """Move all intervals but the newest, whose quadratic is not settled, into the sums."""
        taken = self._taken
        if taken and self._sums.size:
            decay, gain = self._tabulated(self._update_tables, taken)
            self._sums *= decay[:, None]
            increments = self._rows[taken + 1 - gain.shape[1] : taken + 1]
            # sums += gain @ increments, without a copy of the sums.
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

    def _weight_tables(self, times: Array) -> tuple[Array, ...]:
        """The weights near as (steps, 1 + steps), own as (steps,), and far as (steps, rates)."""
        if self._start:
            near = l2.weights(times, self._nu, first=2)
        else:
            near = np.pad(l2.weights(times, self._nu), ((0, 0), (1, 0)))
        own = np.diagonal(near, 1).copy()
        np.fill_diagonal(near[:, 1:], 1)  # in its own row, a step finds the far part
        return near, own, self._weights * np.exp(-np.outer(times[-own.size :] - times[0], self._rates))

    def _update_tables(self, times: Array) -> tuple[Array, ...]:
        """How the sums decay over the block, and what each increment adds, as (rates, increments)."""
        zeroth, first = exponentials.moments(self._rates, times[:-1])
        gain = l2.on_increments(np.pad(zeroth, ((0, 0), (0, 1))), first, np.diff(times))
        return np.exp(-self._rates * (times[-2] - times[0])), gain
