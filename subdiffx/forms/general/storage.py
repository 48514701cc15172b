"""What the time derivatives act on: capacity · u, in one store for each order and tempering."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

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
from subdiffx.problem.equation import Equation, StorageTerm
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import agreed

# Each value of the order has a history on all nodes. With more values than this, one history at the
# quadrature points takes about as much memory.
_MOST_LEVELS = 8


@dataclass(frozen=True)
class NodalStore:
    """W = ∫ capacity · u φ over a part of the mesh on which the order is one function of time.

    Attributes:
        row: The index of its species.
        amount: The integrals that add up to W.
        initial: W at t = 0, on the owned nodes.
    """

    row: int
    order: Datum
    tempering: float
    amount: list[Integral]
    initial: Array


@dataclass(frozen=True)
class PointStore:
    """capacity · u at each quadrature point, where the order varies in space."""

    row: int
    order: Integrand
    tempering: float
    content: Integrand


type Store = NodalStore | PointStore


@dataclass(frozen=True)
class Start:
    """The initial data: each species as an expression, and this species' ∫ u φ."""

    nodes: Mapping[str, Node]
    load: Array


def stores(
    space: Space, assembler: Assembler, builder: TermBuilder, row: int, equation: Equation, start: Start
) -> Iterator[Store]:
    """Those of the species `row`: for each storage term, one for each tempering and order. Collective."""
    for term in equation.storage:
        capacity, order, tempering = coefficients(space, term)
        temperings = None if tempering.node.in_time else _levels(assembler, tempering)
        if temperings is None:
            reason = (
                f"it must be constant in time, and take at most {_MOST_LEVELS} values. Give it by region."
            )
            raise tempering.fault(reason)
        if temperings[0] < 0:
            raise tempering.fault("make it zero or positive.")
        orders = _levels(assembler, order) if not order.node.in_time else None
        for rate in temperings:
            part = _masked(capacity.node, tempering.node, rate, temperings)
            if order.node.in_space and orders is None:
                yield PointStore(row, Integrand(order, [order.node]), rate, builder.content(capacity, part))
                continue
            for level in orders or [0.0]:
                node = _masked(part, order.node, level, orders or [])
                own = Datum(order.key, order.given, number(level)) if orders else order
                initial = _initial(space, equation, Datum(capacity.key, capacity.given, node), start)
                if amount := builder.stored(capacity, node):
                    yield NodalStore(row, own, rate, amount, initial)


def coefficients(space: Space, term: StorageTerm) -> tuple[Datum, Datum, Datum]:
    """The capacity, the order and the tempering on the whole mesh. Collective."""
    whole = partial(merged, space, whole=True)
    return whole(term.capacity), whole(term.order), merged(space, term.tempering)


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
