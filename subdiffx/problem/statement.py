"""Reading a problem's arguments into equations, checked as far as is possible without a mesh."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from subdiffx.expressions.parser import RESERVED, Symbols, normalised, parse_constant
from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import ZERO, Node, number, unknown
from subdiffx.problem.data import Data, Datum, datum, is_sum_of_products
from subdiffx.problem.equation import (
    DEFAULT,
    BoundaryCondition,
    Equation,
    Name,
    PointTerm,
    Regional,
    StorageTerm,
    Tensor,
    Vector,
    group_name,
)
from subdiffx.problem.ingredients import (
    Condition,
    Flux,
    Memory,
    Outflow,
    PointSource,
    Species,
    Transfer,
    Value,
)
from subdiffx.problem.regions import Division, by_mesh_regions, indicator
from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError, missing, refusal, suggestion

_DEFAULTS = Species(
    initial=0.0, source=0.0, diffusivity=1.0, reaction=0.0, capacity=1.0, tempering=0.0, velocity=0.0
)


class Statement:
    """An equation for each species, or for u alone. The arguments are those of `Problem`.

    Any number among them may be a `parameter` symbol instead, which then stays one in the equations.

    Attributes:
        names: Those of the species, or ["u"].
        symbols: What formulas outside the equations may name.
        regions: The indicator function of each region that is given by a condition.
        divisions: The keys that use such regions.
    """

    def __init__(
        self,
        *,
        species: Mapping[str, Species] | None = None,
        points: Mapping[str, PointSource] | None = None,
        parameters: Mapping[str, float | Node] | None = None,
        regions: Mapping[str, Data] | None = None,
        tables: Mapping[str, tuple[Any, Any]] | None = None,
        **model: Any,
    ) -> None:
        self.parameters = checked_parameters(parameters or {})
        species = _named("species", species, Species)
        for name in species:
            if normalised(name) in (*RESERVED, *self.parameters) or not name.isidentifier():
                reason = "rename it. Its name is letters, digits and _, and means nothing else in formulas."
                raise refusal("species", name, reason)
        self.has_species = bool(species)
        self.names = list(species) or ["u"]
        points = _named("points", points, PointSource)
        for name, point in points.items():
            if point.species not in self.names and (point.species is not None or len(self.names) > 1):
                reason = f"say whose source it is. {suggestion(str(point.species), self.names)}"
                raise refusal(f"points.{name}.species", point.species, reason)
        unknowns = {name: unknown(name) for name in self.names}
        alone = {"u": unknown(self.names[0])} if len(self.names) == 1 else {}
        self.symbols = Symbols(self.parameters, alone | unknowns, checked_tables(tables))
        self.regions = _regions(regions, self.symbols)
        self.divisions: list[Division] = []
        readers = [
            _SpeciesReader(self, name, own, model) for name, own in (species or {"u": Species()}).items()
        ]
        self.equations = [reader.equation(points) for reader in readers]
        first, *others = (reader.symbols.values for reader in readers)
        if all(values == first for values in others):  # alpha has a meaning only if all share it
            self.symbols = self.symbols.with_values(first)

    def data(self) -> Iterator[Datum]:
        """Every expression of the problem."""
        return (item for equation in self.equations for item in equation.data())

    def departure(self) -> str | None:
        """Why this is not the paper's model, if it is not."""
        return "it has species" if self.has_species else next(self.equations[0].departures(), None)


class _SpeciesReader:
    """Reads the data of one species. What it does not state comes from the model."""

    def __init__(self, statement: Statement, name: str, own: Species, model: Mapping[str, Any]) -> None:
        self._name, self._own, self._model = name, own, model
        self._key = f"species.{name}" if statement.has_species else "model"
        self._statement = statement
        self.symbols = replace(statement.symbols, unknowns={"u": unknown(name), **statement.symbols.unknowns})

    def equation(self, points: Mapping[str, PointSource]) -> Equation:
        storage = self._storage_terms()  # first, since it settles what "alpha" means in the other formulas
        diffusivity = self._by_region(*self._argument("diffusivity"), self._tensor, whole=True)
        velocity = self._by_region(*self._argument("velocity"), self._vector)
        diffuses = any(entry.node != ZERO for D in diffusivity.values() for row in D for entry in row)
        flows = any(entry.node != ZERO for vector in velocity.values() for entry in vector)
        # A species that does not diffuse is bound to the solid: the model's flow does not carry it.
        is_solid = self._statement.has_species and not diffuses
        if not flows or (is_solid and self._own.velocity is None):
            velocity = {}
        immobile = is_solid and not velocity
        own_points = {name: point for name, point in points.items() if point.species in (None, self._name)}
        return Equation(
            name=self._name,
            key=self._key,
            storage=storage,
            initial=self._by_region(*self._argument("initial"), partial(self._prescribed, steady=True)),
            source=self._by_region(*self._argument("source"), self._scalar),
            reaction=self._by_region(*self._argument("reaction"), self._scalar),
            diffusivity=diffusivity,
            velocity=velocity,
            boundary=self._boundary(immobile),
            points=tuple(self._point(f"points.{name}", point) for name, point in own_points.items()),
            immobile=immobile,
        )

    def _storage_terms(self) -> tuple[StorageTerm, ...]:
        key, alpha = self._argument("alpha")
        if alpha is None:
            raise missing(f"{self._key}.alpha", "give the order, such as alpha = 0.5.", ["model.alpha"])
        order = self._by_region(key, alpha, self._order, whole=True)
        if len(nodes := {item.node for item in order.values()}) == 1:
            self.symbols = self.symbols.with_values({"alpha": nodes.pop()})
        terms = [self._storage(order, self._argument("capacity"), self._argument("tempering"))]
        key, memory = self._argument("memory")
        for name, term in _named(key, memory, Memory).items():
            order = self._by_region(f"{key}.{name}.alpha", term.alpha, self._order, whole=True)
            capacity = f"{key}.{name}.capacity", term.capacity
            tempering = f"{key}.{name}.tempering", term.tempering
            terms.append(self._storage(order, capacity, tempering))
        return tuple(terms)

    def _argument(self, word: str) -> tuple[str, Data]:
        """The species' own value or else the model's, with the key under which it was given."""
        if (value := getattr(self._own, word)) is not None:
            return f"{self._key}.{word}", value
        key = word if word == "boundary" else f"model.{word}"
        return key, self._model.get(word, getattr(_DEFAULTS, word))

    def _by_region[T](
        self, key: str, given: Data, read: Callable[[str, Data], T], whole: bool = False
    ) -> Regional[T]:
        """With `whole`, every place needs a value. Otherwise it is 0 outside the regions."""
        if not isinstance(given, Mapping):
            return {DEFAULT: read(key, given)}
        if not given:
            raise refusal(key, given, "name at least one region, or remove this key.")
        values = {group_name(name): read(f"{key}.{name}", value) for name, value in given.items()}
        result, division = by_mesh_regions(key, given, values, self._statement.regions, whole)
        self._statement.divisions += [division] if division else []
        return result

    def _scalar(self, key: str, given: Data) -> Datum:
        return datum(key, given, self.symbols)

    def _prescribed(self, key: str, given: Data, steady: bool = False) -> Datum:
        """A scalar that does not depend on the solution."""
        found = datum(key, given, self.symbols, steady=steady)
        if found.node.unknowns:
            raise found.fault(f"this cannot depend on the solution. Remove {min(found.node.unknowns)}.")
        return found

    def _order(self, key: str, given: Data) -> Datum:
        found = self._prescribed(key, given)
        if found.node.constant is not None:
            checked_order(found.node.constant, key, given)
        return found

    def _storage(
        self, order: Regional[Datum], capacity: tuple[str, Data], tempering: tuple[str, Data]
    ) -> StorageTerm:
        return StorageTerm(
            order,
            self._by_region(*capacity, self._scalar, whole=True),
            self._by_region(*tempering, self._prescribed),
        )

    def _vector(self, key: str, given: Data) -> Vector:
        entries = given.tolist() if isinstance(given, np.ndarray) else given
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 1:
            entries = [given[i] for i in range(given.ufl_shape[0])]
        entries = entries if isinstance(entries, list | tuple) else [entries]
        if not 1 <= len(entries) <= 3:
            raise refusal(key, given, "give an entry for each coordinate, such as [1, 0].")
        return tuple(Datum(key, given, self._scalar(key, entry).node) for entry in entries)

    def _tensor(self, key: str, given: Data) -> Tensor:
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 2:
            given = [[given[i, j] for j in range(given.ufl_shape[1])] for i in range(given.ufl_shape[0])]
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if not isinstance(given, list | tuple) or is_sum_of_products(given):
            return ((self._scalar(key, given),),)
        square = all(isinstance(row, list | tuple) and len(row) == len(given) for row in given)
        if not (square and 1 <= len(given) <= 3):
            raise refusal(key, given, "give a square matrix, such as [[1, 0], [0, 5]].")
        return tuple(
            tuple(Datum(key, given, self._scalar(key, entry).node) for entry in row) for row in given
        )

    def _boundary(self, immobile: bool) -> tuple[BoundaryCondition, ...]:
        key, boundary = self._argument("boundary")
        if not isinstance(boundary, Mapping | None):
            raise refusal(key, boundary, 'give a dictionary, such as {"default": Flux(0)}.')
        if immobile and self._own.boundary:
            raise InputError(f"{key} has no effect, since this species does not move. Remove it.", key=key)
        named = {group_name(name): given for name, given in (boundary or {}).items()}
        conditions = {DEFAULT: Flux()} if immobile else {DEFAULT: Value(), **named}
        return tuple(self._condition(name, f"{key}.{name}", given) for name, given in conditions.items())

    def _condition(self, name: Name, key: str, condition: Condition) -> BoundaryCondition:
        match condition:
            case Value(value):
                return BoundaryCondition(name, key, True, self._prescribed(f"{key}.value", value))
            case Flux(flux):
                return BoundaryCondition(name, key, False, self._scalar(f"{key}.flux", flux))
            case Transfer(transfer, ambient):
                data = self._scalar(f"{key}.ambient", ambient)
                return BoundaryCondition(name, key, False, data, self._scalar(f"{key}.transfer", transfer))
            case Outflow():
                return BoundaryCondition(name, key, False, Datum(f"{key}.outflow", True, ZERO), outflow=True)
        raise refusal(key, condition, "give a Value(...), a Flux(...), a Transfer(...) or an Outflow().")

    def _point(self, key: str, point: PointSource) -> PointTerm:
        name, amount = f"{key}.amount", point.amount
        if isinstance(amount, str):
            node = parse_constant(name, amount, self.symbols)
        else:
            node = amount if isinstance(amount, Node) else number(checks.real(name, amount))
        return PointTerm(key, point.at, self._scalar(f"{key}.rate", point.rate), Datum(name, amount, node))


def checked_order(alpha: object, key: str = "model.alpha", given: object = None) -> float:
    order = checks.real(key, alpha)
    if not 0 < order <= 1:
        raise refusal(key, alpha if given is None else given, "give an order above 0 and at most 1.")
    return order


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


def _named[T](key: str, given: Mapping[str, T] | None, kind: type[T]) -> dict[str, T]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(item, kind) for name, item in given.items()
    ):
        raise refusal(key, given, f'give a dictionary, such as {{"name": {kind.__name__}(...)}}.')
    return dict(given)
