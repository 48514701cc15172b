"""Noticing tables that are looked up beyond their rows, where they stay level."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import UNKNOWN, Node, Variables, apply, evaluate, number, substituted
from subdiffx.forms.discrete import Discrete
from subdiffx.problem.data import Datum

_ON_ALL_CELLS = ("initial", "source", "reaction", "diffusivity", "velocity", "capacity", "alpha", "tempering")
_TIMES, _PLACES = 257, 1000  # both include the extremes, which is where most arguments are largest
_ANY = 0.618  # stands in for an unknown or a callable: a value at which no usual formula vanishes


def range_notes(discrete: Discrete, end: float) -> list[str]:
    """A note for each end of a table that the run passes by over a row, or a tenth of all. Collective."""
    nodes = discrete.space.mesh.geometry.x
    if len(nodes):
        nodes = nodes[
            np.r_[nodes.argmin(axis=0), nodes.argmax(axis=0), : len(nodes) : 1 + len(nodes) // _PLACES]
        ]
    variables = {**dict(zip("xyz", nodes.T, strict=True)), "t": np.linspace(0, end, _TIMES)[:, None]}
    variables |= {UNKNOWN + name: _ANY for name in discrete.statement.names}
    notes: dict[tuple[str, int], str] = {}
    for datum in discrete.statement.data():
        for lookup in _lookups(datum):
            table = lookup.value
            has_no_end = discrete.statement.unbounded and lookup.in_space
            for side, (last, next_to_last) in ((-1, table.x[:2]), (1, table.x[:-3:-1])):
                if has_no_end and table(last) == 0:  # data have to die away there, and no table is endless
                    continue
                reach = discrete.comm.allreduce(_reach(datum, lookup, side, variables), MPI.MAX)
                if reach - side * last > min(abs(last - next_to_last), 0.1 * np.ptp(table.x)):
                    notes.setdefault((table.name, side), _note(datum, table, side * reach))
    return list(notes.values())


def _note(datum: Datum, table: Table, argument: float) -> str:
    first, last = table.x[[0, -1]]
    clipped = f"min(…, {last:.6g})" if argument > last else f"max(…, {first:.6g})"
    return (
        f"{datum.key} looks up tables.{table.name} at {argument:.6g}, and its rows run from {first:.6g} to "
        f"{last:.6g}. Beyond them it stays at {table(argument):.6g}. Check the units. If that is meant, "
        f"add a row there, or write {table.name}({clipped})."
    )


def _lookups(datum: Datum) -> Iterator[Node]:
    """Those whose arguments are known beforehand. Of data on a part of the mesh, those in time alone."""
    everywhere = datum.key.rpartition(".")[2] in _ON_ALL_CELLS
    for part in dict.fromkeys(part for part in datum.node.walk() if part.op == "table"):
        if (
            not part.unknowns
            and not any(leaf.op == "python" for leaf in part.walk())
            and (everywhere or not part.in_space)
        ):
            yield part


def _reach(datum: Datum, lookup: Node, side: int, variables: Variables) -> float:
    """The largest argument, times `side`, at which a change in the table's value changes the datum."""
    known = substituted(datum.node, lambda part: number(_ANY) if part.op == "python" else None)
    shifted = apply("add", lookup, number(_ANY * abs(lookup.value.y).max() or 1))
    moved = substituted(known, lambda part: shifted if part == lookup else None)
    arguments, counts = np.broadcast_arrays(
        side * evaluate(lookup.args[0], variables), evaluate(known, variables) != evaluate(moved, variables)
    )
    return float(np.max(arguments, where=counts & np.isfinite(arguments), initial=-np.inf))
