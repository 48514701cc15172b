"""Reading a problem's arguments into equations, checked as far as is possible without a mesh."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import ufl

from subdiffx.expressions.parser import RESERVED, Symbols, normalised, parse_constant
from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import ONE, ZERO, Node, number, unknown
from subdiffx.problem.data import Data, Datum, constant_datum, datum, is_sum_of_products, require_sign
from subdiffx.problem.equation import (
    DEFAULT,
    DISTRIBUTED,
    FAR_END,
    STORE_KINDS,
    BoundaryCondition,
    Equation,
    Film,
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
    Interface,
    Memory,
    Outflow,
    PointSource,
    Reservoir,
    Species,
    Transfer,
    Value,
)
from subdiffx.problem.regions import Division, by_mesh_regions, indicator
from subdiffx.problem.reservoirs import balance_of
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
        species = _named("species", species, Species)
        reservoirs = _named("reservoirs", reservoirs, Reservoir)
        interfaces = _named("interfaces", interfaces, Interface)
        _require_free_names("species", species, self.parameters)
        _require_free_names("reservoirs", reservoirs, [*self.parameters, *(species or ["u"])])
        self.has_species = bool(species)
        self.names = list(species) or ["u"]
        points = _named("points", points, PointSource)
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
        self.symbols = replace(statement.symbols, unknowns={"u": unknown(name), **statement.symbols.unknowns})

    def equation(
        self,
        points: Mapping[str, PointSource],
        reservoirs: Mapping[str, Reservoir],
        interfaces: Mapping[str, Interface],
    ) -> Equation:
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
        boundary = self._boundary(immobile)
        self._require_joined(boundary, reservoirs)
        equation = Equation(
            name=self._name,
            key=self._key,
            storage=storage,
            initial=self._by_region(*self._argument("initial"), partial(self._prescribed, steady=True)),
            source=self._by_region(*self._argument("source"), self._scalar),
            reaction=self._by_region(*self._argument("reaction"), self._scalar),
            diffusivity=diffusivity,
            velocity=velocity,
            boundary=boundary,
            points=tuple(self._point(f"points.{name}", point) for name, point in self._mine(points)),
            immobile=immobile,
            decay=require_sign(constant_datum(*self._argument("decay"), self.symbols), or_zero=True),
            partition=self._partition(),
            films=() if immobile else self._films(interfaces),
            reservoirs=tuple(balance_of(name, given, self.symbols) for name, given in self._mine(reservoirs)),
        )
        if equation.reservoirs:
            _require_amounts(equation)
        return equation

    def _mine[T: (PointSource, Reservoir, Interface)](self, named: Mapping[str, T]) -> list[tuple[str, T]]:
        return [(name, item) for name, item in named.items() if item.species in (None, self._name)]

    def _storage_terms(self) -> tuple[StorageTerm, ...]:
        key, alpha = self._argument("alpha")
        if alpha is None:
            raise missing(f"{self._key}.alpha", "give the order, such as alpha = 0.5.", ["model.alpha"])
        order, lowest = self._orders(key, alpha)
        if len(nodes := {item.node for item in order.values()}) == 1 and not lowest:
            self.symbols = self.symbols.with_values({"alpha": nodes.pop()})
        terms = [self._storage(order, lowest, self._argument("capacity"), self._argument("tempering"))]
        key, memory = self._argument("memory")
        for name, term in _named(key, memory, Memory).items():
            read = self._derivative if term.kind is None else self._stores
            terms.append(read(f"{key}.{name}", term))
        return tuple(terms)

    def _derivative(self, key: str, term: Memory) -> StorageTerm:
        """A term of the memory that is given by its order."""
        for word in ("rate", "spread"):
            if (given := getattr(term, word)) is not None:
                reason = f"this needs {key}.kind, one of {', '.join(STORE_KINDS)}. Add it, or remove this."
                raise refusal(f"{key}.{word}", given, reason, needs=[f"{key}.kind"])
        if term.alpha is None:
            remedy = "give this term's order, such as alpha = 0.5, or a kind and a rate."
            raise missing(f"{key}.alpha", remedy, [f"{key}.kind"])
        order, lowest = self._orders(f"{key}.alpha", term.alpha)
        return self._storage(
            order, lowest, (f"{key}.capacity", term.capacity), (f"{key}.tempering", term.tempering)
        )

    def _stores(self, key: str, term: Memory) -> StorageTerm:
        """A term of the memory that is given by its kind."""
        spelt = "-".join(term.kind.split()) if isinstance(term.kind, str) else term.kind
        kind = checks.keyword(f"{key}.kind", spelt, STORE_KINDS)
        needed = ("rate", "spread") if kind == "lognormal" else ("rate",)
        for word, default in (("alpha", None), ("tempering", 0), ("rate", None), ("spread", None)):
            given = getattr(term, word)
            if word in needed and given is None:
                raise missing(f"{key}.{word}", f"the kind {kind} needs it, such as {word} = 1.5.")
            if word not in needed and not _is_default(given, default):
                reason = f"the kind {kind} takes {', '.join(needed)} and capacity. Remove this."
                raise refusal(f"{key}.{word}", given, reason)
        numbers = {
            word: self._by_region(
                f"{key}.{word}",
                getattr(term, word),
                partial(self._positive, or_zero=word == "spread"),
                whole=True,
            )
            for word in needed
        }
        order: Regional[Datum] = {DEFAULT: Datum(f"{key}.kind", term.kind, ONE)}
        plain = self._storage(order, None, (f"{key}.capacity", term.capacity), (f"{key}.tempering", 0.0))
        return replace(plain, kind=kind, rate=numbers["rate"], spread=numbers.get("spread", {}))

    def _orders(self, key: str, given: Data) -> tuple[Regional[Datum], Datum | None]:
        """The order. For a range of orders, the highest and the lowest."""
        if not is_range(given):
            return self._by_region(key, given, self._order, whole=True), None
        ends = [Datum(key, given, constant_datum(key, end, self.symbols).node) for end in given]
        known = [end.node.constant for end in ends if end.node.constant is not None]
        if len(ends) != 2 or known == [0, 0] or not all(0 <= value <= 1 for value in known):
            raise refusal(key, given, "give one order, or a range within 0 to 1, such as [0.1, 0.6].")
        # The mean is the same from either end, so a fit may carry one end past the other.
        lowest, highest = ends[::-1] if len(known) == 2 and known[0] > known[1] else ends
        return {DEFAULT: highest}, None if lowest.node == highest.node else lowest

    def _partition(self) -> Regional[Datum]:
        key, given = self._argument("partition")
        if not isinstance(given, Mapping):
            found: Regional[Datum] = {DEFAULT: self._positive(key, given)}
        else:
            named = {
                group_name(name): self._positive(f"{key}.{name}", value) for name, value in given.items()
            }
            found = {DEFAULT: Datum(key, 1.0, ONE), **named}
            _, division = by_mesh_regions(key, given, found, self._statement.regions, whole=False)
            self._statement.divisions += [division] if division else []
        return {} if all(item.node == ONE for item in found.values()) else found

    def _films(self, interfaces: Mapping[str, Interface]) -> tuple[Film, ...]:
        films: dict[frozenset[str], Film] = {}
        for name, given in self._mine(interfaces):
            key, pair = f"interfaces.{name}", given.between
            are_names = isinstance(pair, list | tuple) and all(isinstance(side, str | int) for side in pair)
            if not (are_names and len(pair) == 2 and pair[0] != pair[1]):
                raise refusal(f"{key}.between", pair, 'name two regions, such as ["patch", "skin"].')
            if DEFAULT in map(group_name, pair):
                raise refusal(f"{key}.between", pair, "give both regions a name, under [regions].")
            if other := films.get(place := frozenset(map(str, pair))):
                reason = f"{other.key} lies there too. Make them one film: 1/transfer adds up."
                raise refusal(f"{key}.between", pair, reason)
            transfer = require_sign(self._prescribed(f"{key}.transfer", given.transfer), or_zero=True)
            films[place] = Film(name, key, (pair[0], pair[1]), transfer)
        return tuple(films.values())

    def _require_joined(
        self, boundary: Sequence[BoundaryCondition], reservoirs: Mapping[str, Reservoir]
    ) -> None:
        """Each reservoir that a condition names is this species', and each of those is named."""
        mine = dict(self._mine(reservoirs))
        for part in boundary:
            if part.reservoir is None or part.reservoir in mine:
                continue
            if part.reservoir in reservoirs:
                owner = reservoirs[part.reservoir].species
                reason = f"it holds {owner}, and not {self._name}. Name it under [species.{owner}.boundary]."
            else:
                advice = suggestion(part.reservoir, reservoirs) if reservoirs else ""
                reason = f"there is no [reservoirs.{part.reservoir}]. {advice or 'Add it, with its volume.'}"
            raise refusal(f"{part.key}.reservoir", part.reservoir, reason, needs=["reservoirs"])
        for name in mine:
            if all(part.reservoir != name for part in boundary):
                remedy = f'Give a boundary reservoir = "{name}", or remove it.'
                key = f"reservoirs.{name}"
                raise InputError(f"[{key}] touches nothing. {remedy}", key=key, needs=["boundary", "species"])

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

    def _positive(self, key: str, given: Data, or_zero: bool = False) -> Datum:
        """One number for a region."""
        return require_sign(constant_datum(key, given, self.symbols), or_zero=or_zero)

    def _order(self, key: str, given: Data) -> Datum:
        found = self._prescribed(key, given)
        if found.node.constant is not None:
            checked_order(found.node.constant, key, given)
        return found

    def _storage(
        self,
        order: Regional[Datum],
        lowest: Datum | None,
        capacity: tuple[str, Data],
        tempering: tuple[str, Data],
    ) -> StorageTerm:
        term = StorageTerm(
            order,
            self._by_region(*capacity, self._scalar, whole=True),
            self._by_region(*tempering, self._prescribed),
        )
        return replace(term, kind=DISTRIBUTED, lowest_order=lowest) if lowest else term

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
                if not _is_default(level, 0):
                    word = "value" if isinstance(condition, Value) else "ambient"
                    reason = f"{key}.reservoir sets the level here. Give reservoirs.{reservoir}.initial."
                    raise refusal(f"{key}.{word}", level, reason)
                return replace(
                    self._condition(name, key, replace(condition, reservoir=None)), reservoir=reservoir
                )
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


def is_range(order: Data) -> bool:
    """Whether an order is given as a range, [lowest, highest]."""
    is_list = isinstance(order, list | tuple) or (isinstance(order, np.ndarray) and order.ndim == 1)
    return is_list and not is_sum_of_products(order)


def _require_amounts(equation: Equation) -> None:
    """A reservoir's balance needs the amount that has crossed the boundary."""
    temperings = list(equation.storage[0].tempering.values())
    is_alike = all(not item.node.varies and item.node == temperings[0].node for item in temperings)
    is_whole = DEFAULT in equation.storage[0].tempering or temperings[0].node == ZERO
    if not (equation.storage[0].is_uniform and is_alike and is_whole):
        key = equation.reservoirs[0].key
        raise InputError(
            f"[{key}] balances amounts, which the equation conserves only if {equation.key}.alpha and "
            f"{equation.key}.tempering are the same everywhere and at all times. Make them so, and give what "
            f"varies to a term of [{equation.key}.memory].",
            key=key,
        )


def _is_default(given: Data, default: int | None) -> bool:
    return given is None or (isinstance(given, int | float) and given == default)


def _require_free_names(key: str, names: Iterable[str], taken: Collection[str]) -> None:
    for name in names:
        if normalised(name) in (*RESERVED, *taken) or not name.isidentifier():
            reason = "rename it. Its name is letters, digits and _, and means nothing else in formulas."
            raise refusal(key, name, reason)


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
