"""The time derivatives of a step: each store, with its past.

A store W is a polynomial on the step, so its derivative at the stages is A (W − W at the start) + b.
`KernelHistory` gives the small matrix A and the past's share b.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.tree import Values
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.integrals import (
    Integral,
    JacobianBlock,
    LinearIntegral,
    StageValues,
    factors_at,
    linearisation_points,
    tested,
)
from subdiffx.forms.general.storage import NodalStore, PointStore
from subdiffx.forms.quadrature import Patch
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed
from subdiffx.solver.collocated.reservoirs import ReservoirDerivative
from subdiffx.solver.collocated.stages.system import Coupling
from subdiffx.solver.temporal.memory import ExponentialSum, KernelHistory
from subdiffx.solver.temporal.radau import Lagrange, Radau


class Linearisation:
    """The latest Jacobian of a sum of integrals. All collective."""

    def __init__(self, integrals: list[Integral]) -> None:
        self._integrals = integrals
        self._by_integral: list[list[JacobianBlock]] = []
        self._times = np.zeros(0)

    @property
    def blocks(self) -> list[JacobianBlock]:
        return [block for blocks in self._by_integral for block in blocks]

    def linearise(self, at: StageValues, each_stage: bool) -> None:
        self._by_integral = [integral.jacobian(at, each_stage) for integral in self._integrals]
        self._times = at.times

    def borrow(self, other: "Linearisation", at: StageValues) -> None:
        """Interpolate another solution's Jacobian to these stages. That of a linear term is exact."""

        def interpolated(block: JacobianBlock) -> JacobianBlock:
            return replace(block, factors=np.interp(at.times, other._times, block.factors))

        self._by_integral = [
            integral.jacobian(at, True)
            if isinstance(integral, LinearIntegral)
            else [*map(interpolated, theirs)]
            for integral, theirs in zip(self._integrals, other._by_integral, strict=True)
        ]
        self._times = at.times


class NodalDerivative:
    """That of a `NodalStore`. `begin` starts an attempt at a step, and `accept` ends one. All collective.

    Attributes:
        prefix: That of its arrays in a checkpoint, which says what they run over.
        orders: The least and the greatest order on the step.
        slowest: The least rate of its kernel.
    """

    prefix = "field"

    def __init__(self, store: NodalStore, assembler: Assembler, rule: Radau, kernel: ExponentialSum) -> None:
        self.row, self.slowest, self.orders = store.row, kernel.slowest, store.kernel.orders
        self._store, self._layout, self._rule = store, assembler.layout, rule
        self._jacobian = Linearisation(store.amount)
        self._order: Array | None = None
        self.memory = KernelHistory(
            rule, None if store.kernel.is_instant else kernel, store.initial, store.loss
        )

    def begin(self, h: float, times: Array) -> None:
        if order := self._store.order:
            self._order = factors_at(order, order.node, times)
            self.orders = float(self._order.min()), float(self._order.max())
        self._h = h
        self._own, self._known = self.memory.derivative(h, self._order)

    def values(self, at: StageValues, past: KernelHistory) -> Array:
        """The derivative after a `past`, which is usually its own `memory`, as (stages, owned nodes)."""
        first, *others = (integral.values(at) for integral in self._store.amount)
        self._amounts = self._layout.owned(sum(others, first))
        known = self._known if past is self.memory else past.recalled(self._h, self._rule.points, self._order)
        return np.asarray(self._own @ (self._amounts - past.value) + known)

    def linearise(self, at: StageValues, each_stage: bool) -> None:
        self._jacobian.linearise(at, each_stage)

    def borrow(self, other: "Derivative", at: StageValues) -> None:
        assert isinstance(other, NodalDerivative)
        self._jacobian.borrow(other._jacobian, at)

    def couplings(self) -> Iterator[Coupling]:
        for block in self._jacobian.blocks:
            yield Coupling(self._own * block.factors, self.row, block.column, block.matrix, True)

    def accept(self, at: StageValues, change: Array) -> None:
        """The last `change` enters as it did in Newton's method, so that nothing is lost or gained."""
        added = sum(b.factors[:, None] * b.matrix(change[:, b.column]) for b in self._jacobian.blocks)
        self.memory.push(self._h, self._amounts + self._layout.owned(np.asarray(added)))

    def state(self) -> Array:
        return self.memory.state()

    def restore(self, state: Array, last_step: float) -> None:
        self.memory.restore(state, last_step)


class PointDerivative:
    """That of a `PointStore`, with the methods of `NodalDerivative`."""

    prefix = "cells"

    def __init__(
        self, store: PointStore, assembler: Assembler, rule: Radau, kernel: ExponentialSum, start: StageValues
    ) -> None:
        self.row, self.slowest = store.row, kernel.slowest
        self._store, self._assembler = store, assembler
        self._rule, self._kernel = rule, kernel
        self._cells, self._comm = assembler.space.cells.size, assembler.space.comm
        self._points = max(self._comm.allgather(sum(p.weights.shape[1] for p in assembler.patches[:1])))
        self.memory = KernelHistory(rule, kernel, self._at_points(start)[0], store.loss)

    def begin(self, h: float, times: Array) -> None:
        self._h, self._order = h, self._at_points(StageValues((), times, np.zeros(0)), order=True)
        low, high = self._order.min(initial=1), self._order.max(initial=0)
        self.orders = float(self._comm.allreduce(low, MPI.MIN)), float(self._comm.allreduce(high, MPI.MAX))
        self._own, self._known = self.memory.derivative(h, self._order)

    def values(self, at: StageValues, past: KernelHistory) -> Array:
        changes, patches = self._at_points(at) - past.value, self._assembler.patches
        known = self._known if past is self.memory else past.recalled(self._h, self._rule.points, self._order)
        found = self._by_cell(np.einsum("ijw,jw->iw", self._own, changes) + known)
        local = tested(patches, (found[:, patch.cells] for patch in patches), at.values[:, 0].shape)
        return self._assembler.layout.owned(local)

    def linearise(self, at: StageValues, each_stage: bool) -> None:
        self._at, self._each_stage = at, each_stage

    def borrow(self, other: "Derivative", at: StageValues) -> None:
        """Its matrices depend on the stages, so only the choice of where to take them carries over."""
        assert isinstance(other, PointDerivative)
        self.linearise(at, other._each_stage)

    def couplings(self) -> Iterator[Coupling]:
        """A differs from point to point, but h^α A is smooth in α. So it is interpolated in the order.

        With the Lagrange polynomials Lₘ at some orders αₘ, the Jacobian is the sum over m of
        h^αₘ A(αₘ) ⊗ ∫ Lₘ(α) h^−α W′ φⱼ φᵢ. Newton's method makes up the rest.
        """
        (low, high), h = self.orders, self._h
        count = 2 + math.ceil(5 * (high - low))  # for about three digits. Empirical
        chebyshev = Lagrange((1 - np.cos(np.pi * (np.arange(count) + 0.5) / count)) / 2)
        no_past = KernelHistory(self._rule, self._kernel, np.zeros(0), self._store.loss)
        orders = low + (high - low) * chebyshev.nodes
        owns = [h**order * no_past.derivative(h, np.full(self._rule.degree, order))[0] for order in orders]
        columns = [k for k, name in enumerate(self._at.names) if name in self._store.content.unknowns]
        each_stage = self._each_stage and self._store.order.datum.node.in_time
        served, points = linearisation_points(self._at, each_stage)
        for point, stages in enumerate(served):
            one = points.only(point)
            order = self._order[np.flatnonzero(self._at.times == one.times[0])[0]]
            weights = self._by_cell(chebyshev((order - low) / (high - low or 1)).T * h**-order)
            for own, weight in zip(owns, weights, strict=True):
                for column in columns:
                    matrix = self._assembler.on_cells("mass", partial(self._slope, weight, one, column))
                    yield Coupling(stages[:, None] * own, self.row, column, matrix, True)

    def accept(self, at: StageValues, change: Array) -> None:
        self.memory.push(self._h, self._at_points(at))

    def state(self) -> Array:
        """As (rows, points, cells), since a checkpoint shares out the last axis."""
        return self._by_cell(self.memory.state()).swapaxes(1, 2)

    def restore(self, state: Array, last_step: float) -> None:
        self.memory.restore(state.swapaxes(1, 2).reshape(len(state), self._cells * self._points), last_step)

    def _slope(self, weight: Array, one: StageValues, column: int, patch: Patch) -> list[Values]:
        content = self._store.content
        slope = content.slopes(one.variables(patch, content.unknowns), one, column)[0][0]
        return [weight[patch.cells] * slope]

    def _at_points(self, at: StageValues, order: bool = False) -> Array:
        """The store, or its order, as (times, all points)."""
        formula = self._store.order if order else self._store.content
        found = np.empty((at.times.size, self._cells, self._points))
        with agreed(self._comm):
            for patch in self._assembler.patches:
                found[:, patch.cells] = formula.values(at.variables(patch, formula.unknowns))[0]
        return found.reshape(at.times.size, self._cells * self._points)

    def _by_cell(self, rows: Array) -> Array:
        return rows.reshape(len(rows), self._cells, self._points)


type Derivative = NodalDerivative | PointDerivative | ReservoirDerivative
