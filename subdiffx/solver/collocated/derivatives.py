"""The time derivatives of a step: each store, with its past."""

import math
from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.integrals import JacobianBlock, StageValues, factors_at, sampled, tested
from subdiffx.forms.general.storage import NodalStore, PointStore
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.collocated.stages.system import Coupling
from subdiffx.solver.temporal.memory import ExponentialSum, KernelHistory
from subdiffx.solver.temporal.radau import Lagrange, Radau


class NodalDerivative:
    """That of a `NodalStore`. `begin` starts an attempt at a step, and `accept` ends one. All collective."""

    prefix = "field"

    def __init__(self, store: NodalStore, assembler: Assembler, rule: Radau, kernel: ExponentialSum) -> None:
        self.row, self._store, self._layout = store.row, store, assembler.layout
        self.memory = KernelHistory(rule, None if store.order.node.constant == 1 else kernel, store.initial)

    def begin(self, h: float, times: Array) -> None:
        self._h, order = h, factors_at(self._store.order, self._store.order.node, times)
        self.orders = float(order.min()), float(order.max())
        self._own, self._known = self.memory.derivative(h, order)

    def values(self, at: StageValues) -> Array:
        """On the owned nodes."""
        first, *others = (integral.values(at) for integral in self._store.amount)
        self._amounts = self._layout.owned(sum(others, first))
        return np.asarray(self._own @ (self._amounts - self.memory.value) + self._known)

    def linearise(self, at: StageValues, each: bool) -> None:
        self._slopes: list[JacobianBlock] = [
            s for integral in self._store.amount for s in integral.jacobian(at, each)
        ]

    def couplings(self) -> Iterator[Coupling]:
        return (Coupling(self._own * s.factors, self.row, s.column, s.matrix, True) for s in self._slopes)

    def accept(self, at: StageValues, change: Array) -> None:
        """The last `change` enters as it did in Newton's method, so that nothing is lost or gained."""
        added = sum(s.factors[:, None] * s.matrix(change[:, s.column]) for s in self._slopes)
        self.memory.push(self._h, self._amounts + self._layout.owned(np.asarray(added)))

    def stored(self, state: Array) -> Array:
        return state

    def unstored(self, state: Array) -> Array:
        return state


class PointDerivative:
    """That of a `PointStore`, with the methods of `NodalDerivative`."""

    prefix = "cells"

    def __init__(
        self, store: PointStore, assembler: Assembler, rule: Radau, kernel: ExponentialSum, start: StageValues
    ) -> None:
        self.row, self._store, self._assembler, self._rule, self._kernel = (
            store.row,
            store,
            assembler,
            rule,
            kernel,
        )
        self._cells, self._comm = assembler.space.cells.size, assembler.space.comm
        self._points = max(self._comm.allgather(sum(p.weights.shape[1] for p in assembler.patches[:1])))
        self.memory = KernelHistory(rule, kernel, self._at_points(start)[0])

    def begin(self, h: float, times: Array) -> None:
        self._h, self._order = h, self._at_points(StageValues((), times, np.zeros(0)), order=True)
        low, high = self._order.min(initial=1), self._order.max(initial=0)
        self.orders = float(self._comm.allreduce(low, MPI.MIN)), float(self._comm.allreduce(high, MPI.MAX))
        self._own, self._known = self.memory.derivative(h, self._order)

    def values(self, at: StageValues) -> Array:
        changes, patches = self._at_points(at) - self.memory.value, self._assembler.patches
        found = self._by_cell(np.einsum("ijw,jw->iw", self._own, changes) + self._known)
        local = tested(patches, (found[:, patch.cells] for patch in patches), at.values[:, 0].shape)
        return self._assembler.layout.owned(local)

    def linearise(self, at: StageValues, each: bool) -> None:
        self._at, self._each = at, each

    def couplings(self) -> Iterator[Coupling]:
        """h^α A is smooth in α, so a few orders stand for all. Newton's method makes up the rest."""
        low, high = self.orders
        count = 2 + math.ceil(5 * (high - low))
        nodes = Lagrange((1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)
        empty, content, h = KernelHistory(self._rule, self._kernel, np.zeros(0)), self._store.content, self._h
        orders = low + (high - low) * nodes.nodes
        owns = [h**order * empty.derivative(h, np.full(self._rule.degree, order))[0] for order in orders]
        columns = [k for k, name in enumerate(self._at.names) if name in content.unknowns]
        for rows, one in sampled(self._at, self._each and self._store.order.datum.node.in_time):
            order = self._order[np.flatnonzero(self._at.times == one.times[0])[0]]
            weights = self._by_cell(nodes((order - low) / (high - low or 1)).T * h**-order)
            for own, weight, column in (
                (*pair, k) for pair in zip(owns, weights, strict=True) for k in columns
            ):
                matrix = self._assembler.on_cells(
                    "mass",
                    lambda p, w=weight, k=column, one=one: [  # type: ignore[misc]
                        w[p.cells] * content.slopes(one.variables(p, content.unknowns), one, k)[0][0]
                    ],
                )
                yield Coupling(rows[:, None] * own, self.row, column, matrix, True)

    def accept(self, at: StageValues, change: Array) -> None:
        self.memory.push(self._h, self._at_points(at))

    def stored(self, state: Array) -> Array:
        return self._by_cell(state).swapaxes(1, 2)

    def unstored(self, state: Array) -> Array:
        return state.swapaxes(1, 2).reshape(len(state), self._cells * self._points)

    def _at_points(self, at: StageValues, order: bool = False) -> Array:
        formula = self._store.order if order else self._store.content
        found = np.empty((at.times.size, self._cells, self._points))
        with agreed(self._comm):
            for patch in self._assembler.patches:
                found[:, patch.cells] = formula.values(at.variables(patch, formula.unknowns))[0]
        return found.reshape(at.times.size, self._cells * self._points)

    def _by_cell(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self._cells, self._points)


type Derivative = NodalDerivative | PointDerivative
