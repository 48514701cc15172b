"""Reading a problem's arguments into equations, checked as far as is possible without a mesh."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from subdiffx.expressions.parser import RESERVED, Symbols, normalised, parse_constant
from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import ZERO, Node, number, unknown
from subdiffx.problem.data import Data, Datum, constant_datum, datum, require_sign
from subdiffx.problem.equation import (
    DEFAULT,
    FAR_END,
    BoundaryCondition,
    Equation,
    Name,
    PointTerm,
    group_name,
)
from subdiffx.problem.ingredients import (
    Condition,
    Flux,
    Interface,
    Outflow,
    PointSource,
    Reservoir,
    Species,
    Transfer,
    Value,
)
from subdiffx.problem.layers import films_of, partition_of
from subdiffx.problem.reader import DataReader, is_default, named_parts
from subdiffx.problem.regions import Division, indicator
from subdiffx.problem.reservoirs import balance_of, require_amounts, require_joined, spelt_as_declared
from subdiffx.problem.storage import storage_terms
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, missing, refusal, suggestion

_DEFAULTS = Species(
    initial=0.0,
    source=0.0,
    diffusivity=1.0,
    reaction=0.0,
    capacity=1.0,
    tempering=0.0,
    velocity=0.0,
    decay=0.0,
    partition=1.0,
)


class Statement:
    """An equation for each species, or for u alone. The arguments are those of `Problem`.

    Any number among them may be a `parameter` symbol instead, which then stays one in the equations.

    Attributes:
        names: Those of the species, or ["u"].
        symbols: What formulas outside the equations may name.
        regions: The indicator function of each region that is given by a condition.
        divisions: The keys that use such regions.
        unbounded: Whether the domain is an interval without a far end. u is 0 where a run cuts it off.
    """

    def __init__(
        self,
        *,
        species: Mapping[str, Species] | None = None,
        points: Mapping[str, PointSource] | None = None,
        reservoirs: Mapping[str, Reservoir] | None = None,
        interfaces: Mapping[str, Interface] | None = None,
        parameters: Mapping[str, float | Node] | None = None,
        regions: Mapping[str, Data] | None = None,
        tables: Mapping[str, tuple[Any, Any]] | None = None,
        unbounded: bool = False,
        **model: Any,
    ) -> None:
        self.unbounded = unbounded
        self.parameters = checked_parameters(parameters or {})
        species = named_parts("species", species, Species)
        reservoirs = named_parts("reservoirs", reservoirs, Reservoir)
        interfaces = named_parts("interfaces", interfaces, Interface)
        _require_free_names("species", species, self.parameters)
        _require_free_names("reservoirs", reservoirs, [*self.parameters, *(species or ["u"])])
        self.has_species = bool(species)
        self.names = list(species) or ["u"]
        points = named_parts("points", points, PointSource)
        for name, point in points.items():
            self._require_species(f"points.{name}", point.species, "source")
        for name, reservoir in reservoirs.items():
            self._require_species(f"reservoirs.{name}", reservoir.species, "reservoir")
        for name, interface in interfaces.items():
            if interface.species is not None:
                self._require_species(f"interfaces.{name}", interface.species, "film")
        unknowns = {name: unknown(name) for name in self.names}
        alone = {"u": unknown(self.names[0])} if len(self.names) == 1 else {}
        self.symbols = Symbols(self.parameters, alone | unknowns, checked_tables(tables))
        self.regions = _regions(regions, self.symbols)
        self.divisions: list[Division] = []
        readers = [
            _SpeciesReader(self, name, own, model) for name, own in (species or {"u": Species()}).items()
        ]
        self.equations = [reader.equation(points, reservoirs, interfaces) for reader in readers]
        first, *others = (reader.symbols.values for reader in readers)
        if all(values == first for values in others):  # alpha has a meaning only if all share it
            self.symbols = self.symbols.with_values(first)

    def data(self) -> Iterator[Datum]:
        """Every expression of the problem."""
        return (item for equation in self.equations for item in equation.data())

    def departure(self) -> str | None:
        """Why this is not the paper's model, if it is not."""
        return "it has species" if self.has_species else next(self.equations[0].departures(), None)

    def _require_species(self, key: str, species: str | None, thing: str) -> None:
        if species not in self.names and (species is not None or len(self.names) > 1):
            reason = f"say whose {thing} it is. {suggestion(str(species), self.names)}"
            raise refusal(f"{key}.species", species, reason)


class _SpeciesReader:
    """Reads the data of one species. What it does not state comes from the model."""

    def __init__(self, statement: Statement, name: str, own: Species, model: Mapping[str, Any]) -> None:
        self._name, self._own, self._model = name, own, model
        self._key = f"species.{name}" if statement.has_species else "model"
        self._statement = statement
        symbols = replace(statement.symbols, unknowns={"u": unknown(name), **statement.symbols.unknowns})
        self._read = DataReader(symbols, statement.regions, statement.divisions)

    @property
    def symbols(self) -> Symbols:
        return self._read.symbols

    def equation(
        self,
        points: Mapping[str, PointSource],
        reservoirs: Mapping[str, Reservoir],
        interfaces: Mapping[str, Interface],
    ) -> Equation:
        if self._argument("alpha")[1] is None:
            raise missing(f"{self._key}.alpha", "give the order, such as alpha = 0.5.", ["model.alpha"])
        # First, since it settles what "alpha" means in the other formulas.
        storage = storage_terms(
            self._read, *map(self._argument, ("alpha", "capacity", "tempering", "memory"))
        )
        diffusivity = self._read.by_region(*self._argument("diffusivity"), self._read.tensor, whole=True)
        velocity = self._read.by_region(*self._argument("velocity"), self._read.vector)
        diffuses = any(entry.node != ZERO for D in diffusivity.values() for row in D for entry in row)
        flows = any(entry.node != ZERO for vector in velocity.values() for entry in vector)
        # A species that does not diffuse is bound to the solid: the model's flow does not carry it.
        is_solid = self._statement.has_species and not diffuses
        if not flows or (is_solid and self._own.velocity is None):
            velocity = {}
        immobile = is_solid and not velocity
        boundary = tuple(spelt_as_declared(part, reservoirs) for part in self._boundary(immobile))
        require_joined(self._name, boundary, reservoirs)
        equation = Equation(
            name=self._name,
            key=self._key,
            storage=storage,
            initial=self._read.by_region(
                *self._argument("initial"), partial(self._read.prescribed, steady=True)
            ),
            source=self._read.by_region(*self._argument("source"), self._read.scalar),
            reaction=self._read.by_region(*self._argument("reaction"), self._read.scalar),
            diffusivity=diffusivity,
            velocity=velocity,
            boundary=boundary,
            points=tuple(self._point(f"points.{name}", point) for name, point in self._mine(points)),
            immobile=immobile,
            decay=require_sign(constant_datum(*self._argument("decay"), self._read.symbols), or_zero=True),
            partition=partition_of(self._read, *self._argument("partition")),
            films=() if immobile else films_of(self._read, self._mine(interfaces)),
            reservoirs=tuple(
                balance_of(name, given, self._read.symbols) for name, given in self._mine(reservoirs)
            ),
        )
        if equation.reservoirs:
            require_amounts(equation)
        return equation

    def _mine[T: (PointSource, Reservoir, Interface)](self, named: Mapping[str, T]) -> list[tuple[str, T]]:
        return [(name, item) for name, item in named.items() if item.species in (None, self._name)]

    def _argument(self, word: str) -> tuple[str, Data]:
        """The species' own value or else the model's, with the key under which it was given."""
        if (value := getattr(self._own, word)) is not None:
            return f"{self._key}.{word}", value
        key = word if word == "boundary" else f"model.{word}"
        return key, self._model.get(word, getattr(_DEFAULTS, word))

    def _boundary(self, immobile: bool) -> tuple[BoundaryCondition, ...]:
        key, boundary = self._argument("boundary")
        if not isinstance(boundary, Mapping | None):
            raise refusal(key, boundary, 'give a dictionary, such as {"default": Flux(0)}.')
        if immobile and self._own.boundary:
            raise InputError(f"{key} has no effect, since this species does not move. Remove it.", key=key)
        named = {group_name(name): given for name, given in (boundary or {}).items()}
        if self._statement.unbounded:
            for name in (name for name in named if str(name).casefold() == FAR_END):
                reason = "mesh.bounds has no right end, and u is 0 far away. Remove it, or give a far end."
                raise InputError(f"{key}.{name} has no effect: {reason}", key=f"{key}.{name}")
            named[FAR_END] = Value()
        conditions = {DEFAULT: Flux()} if immobile else {DEFAULT: Value(), **named}
        return tuple(self._condition(name, f"{key}.{name}", given) for name, given in conditions.items())

    def _condition(self, name: Name, key: str, condition: Condition) -> BoundaryCondition:
        match condition:
            case Value(level, reservoir=reservoir) | Transfer(_, level, reservoir=reservoir) if (
                reservoir is not None
            ):
                if not isinstance(reservoir, str):
                    raise refusal(f"{key}.reservoir", reservoir, "give the name of a reservoir, in quotes.")
                if not is_default(level, 0):
                    word = "value" if isinstance(condition, Value) else "ambient"
                    reason = f"{key}.reservoir sets the level here. Give reservoirs.{reservoir}.initial."
                    raise refusal(f"{key}.{word}", level, reason)
                return replace(
                    self._condition(name, key, replace(condition, reservoir=None)), reservoir=reservoir
                )
            case Value(value):
                return BoundaryCondition(name, key, True, self._read.prescribed(f"{key}.value", value))
            case Flux(flux):
                return BoundaryCondition(name, key, False, self._read.scalar(f"{key}.flux", flux))
            case Transfer(transfer, ambient):
                data = self._read.scalar(f"{key}.ambient", ambient)
                return BoundaryCondition(
                    name, key, False, data, self._read.scalar(f"{key}.transfer", transfer)
                )
            case Outflow():
                return BoundaryCondition(name, key, False, Datum(f"{key}.outflow", True, ZERO), outflow=True)
        raise refusal(key, condition, "give a Value(...), a Flux(...), a Transfer(...) or an Outflow().")

    def _point(self, key: str, point: PointSource) -> PointTerm:
        name, amount = f"{key}.amount", point.amount
        if isinstance(amount, str):
            node = parse_constant(name, amount, self._read.symbols)
        else:
            node = amount if isinstance(amount, Node) else number(checks.real(name, amount))
        return PointTerm(
            key, point.at, self._read.scalar(f"{key}.rate", point.rate), Datum(name, amount, node)
        )


def _require_free_names(key: str, names: Iterable[str], taken: Collection[str]) -> None:
    for name in names:
        if normalised(name) in (*RESERVED, *taken) or not name.isidentifier():
            reason = "rename it. Its name is letters, digits and _, and means nothing else in formulas."
            raise refusal(key, name, reason)


def checked_parameters(parameters: Mapping[str, Any]) -> dict[str, float | Node]:
    for name, value in parameters.items():
        if not (isinstance(name, str) and name.isidentifier()) or normalised(name) in RESERVED:
            reason = f"rename it. A name is letters, digits and _, and none of {', '.join(RESERVED)}."
            raise refusal(f"parameters.{name}", value, reason)
    return {
        name: value if isinstance(value, Node) else checks.real(f"parameters.{name}", value)
        for name, value in parameters.items()
    }


def checked_tables(tables: Mapping[str, tuple[Any, Any]] | None) -> dict[str, Table]:
    example = '{"level": (times, values)}'
    if not isinstance(tables, Mapping | None):
        raise refusal("tables", tables, f"give a dictionary, such as {example}.")
    for name, pair in (tables or {}).items():
        if not (isinstance(name, str) and name.isidentifier()):
            raise refusal("tables", name, "rename it. A name is letters, digits and _.")
        if not isinstance(pair, Sequence | np.ndarray) or isinstance(pair, str) or len(pair) != 2:
            raise refusal(f"tables.{name}", pair, f"give a pair of columns, as in {example}.")
    return {name: Table(name, *pair) for name, pair in (tables or {}).items()}


def _regions(given: Mapping[str, Data] | None, symbols: Symbols) -> dict[str, Datum]:
    if not isinstance(given, Mapping | None):
        raise refusal("regions", given, 'give a dictionary, such as {"core": "x < 1"}.')
    regions = {}
    for name, text in (given or {}).items():
        if not isinstance(name, str) or not name.strip() or group_name(name) == DEFAULT:
            raise refusal("regions", name, 'give each region a name, other than "default".')
        regions[name] = found = indicator(datum(f"regions.{name}", text, symbols, steady=True))
        if found.node.unknowns:
            raise found.fault(f"this cannot depend on the solution. Remove {min(found.node.unknowns)}.")
    return regions
