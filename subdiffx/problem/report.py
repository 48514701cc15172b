"""The columns of a run, and the formulas of its integrals and series. This needs no mesh."""

from collections.abc import Collection, Mapping
from graphlib import CycleError, TopologicalSorter

from subdiffx.expressions.parser import Symbols, normalised
from subdiffx.expressions.tree import unknown
from subdiffx.problem.data import Datum, datum
from subdiffx.problem.equation import Name
from subdiffx.problem.observed import Observed, require_distinct
from subdiffx.problem.statement import Statement


class Report:
    """Each species prefixes its own columns. The integrals follow, and then the series.

    A species that does not move has no fluxes, nor has one through an inner boundary on which it has
    no condition: `inner` holds those pairs of a species and a boundary. Inflows need a fixed order.

    Attributes:
        own: For each species, the places of its columns among `Observed.own_columns`.
        series: The formulas, each after those that it uses. Their unknowns are columns.
    """

    def __init__(
        self, statement: Statement, observed: Observed, inner: Collection[tuple[str, Name]] = ()
    ) -> None:
        names, count = observed.own_columns, len(observed.fluxes)
        self.own: list[list[int]] = []
        self.columns: list[str] = []
        for equation in statement.equations:
            fluxes = [
                len(names) - 2 * count + index
                for index, name in enumerate(observed.fluxes)
                if not equation.immobile and (equation.name, name) not in inner
            ]
            inflows = [] if equation.order is None else [index + count for index in fluxes]
            self.own.append([*range(len(names) - 2 * count), *fluxes, *inflows])
            prefix = f"{equation.name}_" if statement.has_species else ""
            self.columns += [prefix + names[index] for index in self.own[-1]]
        self.columns += [*observed.integrals, *observed.series]
        require_distinct(self.columns)

        symbols = statement.symbols
        self.integrals = {
            name: datum(f"output.integrals.{name}", text, symbols)
            for name, text in observed.integrals.items()
        }
        columns = {name: unknown(name) for name in self.columns if normalised(name).isidentifier()}
        self.series = _in_order(observed.series, Symbols(symbols.values, columns, symbols.tables))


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
