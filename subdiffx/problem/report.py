"""The columns of a run, and the formulas of its integrals and series. This needs no mesh."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from subdiffx.expressions.parser import Symbols, normalised
from subdiffx.expressions.tree import ONE, ZERO, Node, apply, substituted, unknown
from subdiffx.problem.data import Datum, datum
from subdiffx.problem.equation import Equation, Name
from subdiffx.problem.observed import Observed, SeriesColumn, require_distinct
from subdiffx.problem.statement import Statement


class Report:
    """Each species prefixes its own columns. The reservoirs follow, then the integrals and the series.

    A species that does not move has no fluxes, nor has one through an inner boundary on which it has
    no condition: `inner` holds those pairs of a species and a boundary. Inflows need a fixed order.

    Attributes:
        described: What each column is.
        columns: Their names.
        series: The formulas, each after those that it uses. Their unknowns are columns.
        events: The conditions, as "and" and "or" of inequalities. The formulas in them are written out.
    """

    def __init__(
        self, statement: Statement, observed: Observed, inner: Collection[tuple[str, Name]] = ()
    ) -> None:
        self.described: list[SeriesColumn] = []
        for species, equation in enumerate(statement.equations):
            prefix = f"{equation.name}_" if statement.has_species else ""
            own = [column for column in observed.of_each_species if _has(equation, column, inner)]
            self.described += [replace(column, name=prefix + column.name, species=species) for column in own]
        for species, equation in enumerate(statement.equations):
            for name in (reservoir.name for reservoir in equation.reservoirs):
                self.described.append(SeriesColumn(name, "level", part=name, species=species))
                self.described.append(
                    SeriesColumn(f"{name}_withdrawn", "withdrawn", part=name, species=species)
                )
        self.described += [SeriesColumn(name, "integral") for name in observed.integrals]
        self.described += [SeriesColumn(name, "formula") for name in observed.series]
        self.columns = [column.name for column in self.described]
        require_distinct(self.columns)

        symbols = statement.symbols
        self.integrals = {
            name: datum(f"output.integrals.{name}", text, symbols)
            for name, text in observed.integrals.items()
        }
        columns = {name: unknown(name) for name in self.columns if normalised(name).isidentifier()}
        of_series = Symbols(symbols.values, columns, symbols.tables)
        self.series = _in_order(observed.series, of_series)
        self.events = {name: self._event(name, text, of_series) for name, text in observed.events.items()}

    def _event(self, name: str, text: str, symbols: Symbols) -> Datum:
        found = datum(f"output.events.{name}", text, symbols)
        if not isinstance(name, str) or name.strip().casefold() in {
            "",
            "t",
            *map(str.casefold, self.columns),
        }:
            raise found.fault("an event needs a name of its own, which no series has. Rename it.")
        if found.node.in_space:
            raise found.fault("an event has no place. Remove x, y and z, and compare a probe instead.")
        formulas = {unknown(other): formula.node for other, formula in self.series.items()}

        def written_out(node: Node) -> Node | None:
            formula = formulas.get(node) if node.op == "variable" else None
            return None if formula is None else substituted(formula, written_out)

        return replace(found, node=_inequalities(found, substituted(found.node, written_out)))


def _inequalities(event: Datum, node: Node, negated: bool = False) -> Node:
    """A condition without "not", by De Morgan's laws."""
    if node.op == "not":
        return _inequalities(event, node.args[0], not negated)
    if node.op in ("and", "or"):
        op = {"and": "or", "or": "and"}[node.op] if negated else node.op
        return apply(op, *(_inequalities(event, arg, negated) for arg in node.args))
    if node.op in ("<", "<="):
        return apply("<=" if node.op == "<" else "<", *node.args[::-1]) if negated else node
    if node in (ZERO, ONE):  # a comparison of parameters alone
        return apply("not", node) if negated else node
    raise event.fault(
        'give a condition with <, <=, > or >=, such as "mass > 0.5". No series is ever exactly equal.'
    )


def _has(equation: Equation, column: SeriesColumn, inner: Collection[tuple[str, Name]]) -> bool:
    if column.kind not in ("flux", "inflow"):
        return True
    has_flux = not equation.immobile and (equation.name, column.part) not in inner
    return has_flux and (column.kind == "flux" or equation.has_inflows)


def _in_order(given: Mapping[str, str], symbols: Symbols) -> dict[str, Datum]:
    series = {name: datum(f"output.series.{name}", text, symbols) for name, text in given.items()}
    for found in series.values():
        if found.node.in_space:
            raise found.fault("a series has no place. Remove x, y and z, or make it one of output.integrals.")
    uses = {name: sorted(found.node.unknowns & series.keys()) for name, found in series.items()}
    try:
        return {name: series[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as error:
        circle = error.args[1]
        raise series[circle[0]].fault(
            f"it depends on itself: {' → '.join(circle)}. Break the circle."
        ) from None
