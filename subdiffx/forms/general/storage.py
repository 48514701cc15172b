"""What the time derivatives act on: capacity · u, in one store for each kernel."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from subdiffx.expressions.kernels import DistributedOrder, FirstOrder, Grains, Kernel, Lognormal, PowerLaw
from subdiffx.expressions.tree import ONE, ZERO, Node, apply, evaluate, number, substituted
from subdiffx.forms.general.analysis import regularised, with_unknowns
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.integrals import Integral, Integrand
from subdiffx.forms.general.leaves import merged
from subdiffx.forms.loads import LoadTerm
from subdiffx.forms.space import Space
from subdiffx.forms.values import finite_values
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT, POWER, Equation, Regional, StorageTerm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed

# Each value of the order has a history on all nodes. With more values than this, one history at the
# quadrature points takes about as much memory.
_MOST_LEVELS = 8
MOST_SPREAD = 20  # lognormal rates then span 170 decades
_ANY_ORDER = 0.5  # that of the kernel of a store whose own order varies, and replaces it
_GRAINS = {"slabs": 1, "cylinders": 2, "spheres": 3}  # their dimensions


@dataclass(frozen=True)
class NodalStore:
    """W = ∫ capacity · u φ over a part of the mesh that has one kernel. Its term is k ∗ (W′ + loss · W).

    Attributes:
        row: The index of its species.
        amount: The integrals that add up to W.
        initial: W at t = 0, on the owned nodes.
        order: That of a power law, if it varies in time. It then replaces the kernel's.
    """

    row: int
    kernel: Kernel
    amount: list[Integral]
    initial: Array
    loss: float = 0.0
    order: Datum | None = None


@dataclass(frozen=True)
class PointStore:
    """capacity · u at each quadrature point, where the order varies in space. See `NodalStore`."""

    row: int
    kernel: Kernel
    content: Integrand
    loss: float
    order: Integrand


type Store = NodalStore | PointStore


@dataclass(frozen=True)
class Start:
    """The initial data: each species as an expression, and this species' ∫ u φ."""

    nodes: Mapping[str, Node]
    load: Array


def stores(
    space: Space, assembler: Assembler, builder: TermBuilder, row: int, equation: Equation, start: Start
) -> Iterator[Store]:
    """Those of the species `row`: for each storage term, one for each kernel that it has. Collective."""
    decay = float(equation.decay.node.value)
    for term in equation.storage:
        capacity, order = coefficients(space, term)
        orders = _levels(assembler, order) if not order.node.in_time else None
        for part, numbers in _parts(space, assembler, term, capacity.node):
            if order.node.in_space and orders is None:
                kernel = _kernel(term, _ANY_ORDER, **numbers).damped(decay)
                yield PointStore(
                    row, kernel, builder.content(capacity, part), decay, Integrand(order, [order.node])
                )
                continue
            for level in orders or [_ANY_ORDER]:
                node = _masked(part, order.node, level, orders or [])
                kernel = _kernel(term, level, **numbers).damped(decay)
                initial = _initial(space, equation, Datum(capacity.key, capacity.given, node), start)
                if amount := builder.stored(capacity, node):
                    yield NodalStore(row, kernel, amount, initial, decay, None if orders else order)


def kernel_of(term: StorageTerm) -> Kernel | None:
    """That of a term, without decay. None unless it is the same everywhere and at all times."""
    numbers: dict[str, float] = {}
    for name, regions in {"order": term.order, **_numbers(term)}.items():
        value, *others = {datum.node.constant for datum in regions.values()}
        if value is None or others:
            return None
        numbers[name] = value
    return _kernel(term, **numbers)


def own_kernel(equation: Equation) -> Kernel | None:
    """The k for which k ∗ inflow′ = flux: that of the first term, damped by the decay. None if it varies."""
    kernel = kernel_of(equation.storage[0])
    return kernel and kernel.damped(float(equation.decay.node.value))


def inflow_kernel(equation: Equation) -> Kernel:
    """`own_kernel`, where a tempering that varies counts as absent, and an order that varies as 1."""
    untempered = replace(equation.storage[0], tempering={DEFAULT: replace(equation.decay, node=ZERO)})
    return own_kernel(equation) or own_kernel(replace(equation, storage=(untempered,))) or PowerLaw(1.0)


def _kernel(term: StorageTerm, order: float, tempering: float, rate: float = 0, spread: float = 0) -> Kernel:
    if term.kind == POWER:
        return PowerLaw(order, tempering)
    if term.lowest_order:
        return DistributedOrder(float(term.lowest_order.node.value), order, tempering)
    if term.kind in _GRAINS:
        return Grains(_GRAINS[term.kind], rate)
    return Lognormal(rate, spread) if spread else FirstOrder(rate)


def _numbers(term: StorageTerm) -> dict[str, Regional[Datum]]:
    """What its kernel depends on, besides the order."""
    given = {"tempering": term.tempering, "rate": term.rate, "spread": term.spread}
    return {name: regions for name, regions in given.items() if regions}


def _parts(
    space: Space, assembler: Assembler, term: StorageTerm, capacity: Node
) -> list[tuple[Node, dict[str, float]]]:
    """The capacity on each part of the mesh on which the `_numbers` are constant, with their values."""
    parts: list[tuple[Node, dict[str, float]]] = [(capacity, {})]
    for name, regions in _numbers(term).items():
        datum = merged(space, regions)
        levels = None if datum.node.in_time else _levels(assembler, datum)
        if levels is None:
            raise datum.fault(
                f"it must be constant in time, and take at most {_MOST_LEVELS} values. Give it by region."
            )
        if name == "rate" and levels[0] <= 0:
            raise datum.fault(
                "make it positive everywhere. Where there are no stores, make their capacity 0."
            )
        if levels[0] < 0:
            raise datum.fault("make it zero or positive.")
        if name == "spread" and levels[-1] > MOST_SPREAD:
            raise datum.fault(f"give at most {MOST_SPREAD}. It is the standard deviation of ln(rate).")
        parts = [
            (_masked(node, datum.node, level, levels), numbers | {name: level})
            for node, numbers in parts
            for level in levels
        ]
    return parts


def coefficients(space: Space, term: StorageTerm) -> tuple[Datum, Datum]:
    """The capacity and the order on the whole mesh. Collective."""
    whole = partial(merged, space, whole=True)
    return whole(term.capacity), whole(term.order)


def _levels(assembler: Assembler, datum: Datum) -> list[float] | None:
    """The values that a steady coefficient takes, if they are few."""
    if datum.node.constant is not None:
        return [datum.node.constant]
    mine: set[float] = set()
    with agreed(assembler.space.comm):
        for patch in assembler.each_patch():
            if len(mine) <= _MOST_LEVELS:
                mine.update(np.unique(finite_values(datum, datum.node, patch))[: _MOST_LEVELS + 1].tolist())
    levels = sorted(set().union(*assembler.space.comm.allgather(mine)))
    return levels if len(levels) <= _MOST_LEVELS else None


def _masked(node: Node, coefficient: Node, level: float, levels: list[float]) -> Node:
    """`node` where the coefficient has this one of its levels, and 0 elsewhere."""
    return apply("where", apply("==", coefficient, number(level)), node, ZERO) if len(levels) > 1 else node


def _initial(space: Space, equation: Equation, capacity: Datum, start: Start) -> Array:
    """W at t = 0, from the data themselves and not from their projection."""
    node = substituted(
        capacity.node, lambda part: ZERO if part.op == "variable" and part.value == "t" else None
    )
    if node.constant is not None and np.isfinite(node.constant):
        return node.constant * start.load
    node = with_unknowns(regularised(node, times_unknown=True), start.nodes)
    total: Array = np.zeros(space.size)
    if (u := start.nodes[equation.name]) != ZERO:
        total += LoadTerm(capacity, ONE, space.on_cells(), "initial").profile(apply("mul", node, u))
    for point in (point for point in equation.points if point.amount):
        if capacity.node.unknowns:
            raise capacity.fault(
                f"it depends on u, which {point.key}.amount makes infinite. Use model.initial."
            )
        rule = space.on_point(f"{point.key}.at", point.at)
        total += point.amount * rule.vector(lambda patch: evaluate(node, patch.variables()))
    return total
