"""The equation of one species, as expressions by region."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from subdiffx.expressions.tree import ONE, ZERO
from subdiffx.problem.data import Data, Datum

DEFAULT = "default"  # stands for every region, or every part of the boundary, that is not named
FAR_END = "right"  # the boundary at which a run cuts off an interval that has no far end
POWER, DISTRIBUTED = "power", "distributed"  # the kinds of a term with one order, and with a range of them
STORE_KINDS = ("first-order", "slabs", "cylinders", "spheres", "lognormal")

type Name = str | int
type Regional[T] = Mapping[Name, T]
type Vector = tuple[Datum, ...]
type Tensor = tuple[Vector, ...]  # a scalar is a matrix of one entry


@dataclass(frozen=True)
class BoundaryCondition:
    """The condition on one part of the boundary, with the inward flux q = (D∇u − velocity·u)·n.

    Dirichlet (`fixed`):  u = data
    Neumann:              q = data
    Robin (`transfer`):   q = transfer · (data − u)
    `outflow`:            D ∂u/∂n = data = 0

    With a `reservoir`, its level c stands for `data`, which is 0: u = partition · c if it is `fixed`.
    A Robin condition with a reservoir is q = transfer · (c − u/partition).
    """

    name: Name
    key: str
    fixed: bool
    data: Datum
    transfer: Datum | None = None
    outflow: bool = False
    reservoir: str | None = None


@dataclass(frozen=True)
class StorageTerm:
    """One term ∂ᵅ(capacity · u). With the tempering λ, its symbol is (z + λ)^α − λ^α.

    Attributes:
        kind: POWER for that term. DISTRIBUTED for its mean from `lowest_order` to `order`, which are then
            constants. Or one of STORE_KINDS, whose `order` is 1 and means nothing.
        rate, spread: Those of the stores, constant in time. They are empty where the kind has none.
    """

    order: Regional[Datum]
    capacity: Regional[Datum]
    tempering: Regional[Datum]
    kind: str = POWER
    lowest_order: Datum | None = None
    rate: Regional[Datum] = field(default_factory=dict)
    spread: Regional[Datum] = field(default_factory=dict)

    @property
    def has_one_order(self) -> bool:
        """Whether it is a Caputo derivative whose order is the same everywhere and at all times."""
        first, *others = (datum.node for datum in self.order.values())
        return self.kind == POWER and not first.varies and all(node == first for node in others)

    @property
    def is_uniform(self) -> bool:
        """Whether it has one order, or one range of orders, everywhere and at all times."""
        return self.has_one_order or self.kind == DISTRIBUTED

    @property
    def fixed_order(self) -> float | None:
        """The order, if it is one number everywhere."""
        return next(iter(self.order.values())).node.constant if self.has_one_order else None


@dataclass(frozen=True)
class PointTerm:
    """The source rate · δ(x − at), with the initial data amount · δ(x − at)."""

    key: str
    at: Data
    rate: Datum
    initial: Datum

    @property
    def amount(self) -> float:
        return float(self.initial.node.value)


@dataclass(frozen=True)
class Withdrawal:
    """A sample: at `time`, this `volume` of a reservoir is replaced by feed. Both are constants."""

    time: Datum
    volume: Datum


@dataclass(frozen=True)
class ReservoirBalance:
    """volume · c′ = rate + flow · (feed − c) − (inflow into the body)′, with c(0) = initial.

    `volume` and `initial` are constants. The others may vary in time. `samples` are in order of time.
    """

    name: str
    key: str
    volume: Datum
    initial: Datum
    rate: Datum
    flow: Datum
    feed: Datum
    samples: tuple[Withdrawal, ...]


@dataclass(frozen=True)
class Film:
    """Where two regions touch, the flux from one to the other is `transfer` times the drop of u/partition.

    Attributes:
        between: The names of the regions, as they were given.
    """

    name: str
    key: str
    between: tuple[Name, Name]
    transfer: Datum


@dataclass(frozen=True)
class Equation:
    """Σ storage + ∇·(velocity · u − diffusivity ∇u) + reaction · u = source + Σ points, u(0) = initial.

    Attributes:
        key: "model", or "species.NAME".
        storage: The first term is that of `model.alpha`, and the others are those of `memory`.
        immobile: Whether it is a species with neither diffusion nor flow, and so with no boundary terms.
        decay: A constant ≥ 0, which is added to z in the symbol of every term of `storage`.
        partition: Positive constants by the regions' own names, of the mesh or by condition, with a
            default. It is empty if it is 1 everywhere.
    """

    name: str
    key: str
    storage: tuple[StorageTerm, ...]
    initial: Regional[Datum]
    source: Regional[Datum]
    reaction: Regional[Datum]
    diffusivity: Regional[Tensor]
    velocity: Regional[Vector]  # without the regions in which it is zero
    boundary: tuple[BoundaryCondition, ...]
    points: tuple[PointTerm, ...]
    immobile: bool
    decay: Datum
    partition: Regional[Datum]
    films: tuple[Film, ...]
    reservoirs: tuple[ReservoirBalance, ...]

    @property
    def order(self) -> float | None:
        """The order of the first term, if it is one number everywhere."""
        return self.storage[0].fixed_order

    @property
    def has_inflows(self) -> bool:
        """Whether the first term has one symbol everywhere, which turns a flux into an amount."""
        return self.order is not None or self.storage[0].kind == DISTRIBUTED

    def coefficients(self) -> Iterator[Datum]:
        """The expressions that make up the operator."""
        for term in self.storage:
            for regions in (term.order, term.capacity, term.tempering, term.rate, term.spread):
                yield from regions.values()
            if term.lowest_order:
                yield term.lowest_order
        yield from self.reaction.values()
        yield from (entry for matrix in self.diffusivity.values() for row in matrix for entry in row)
        yield from (entry for vector in self.velocity.values() for entry in vector)
        yield from (part.transfer for part in self.boundary if part.transfer)
        if self.decay.node != ZERO:
            yield self.decay
        yield from (film.transfer for film in self.films)

    def data(self) -> Iterator[Datum]:
        """Every expression."""
        yield from (*self.initial.values(), *self.source.values(), *self.coefficients())
        yield from (*(part.data for part in self.boundary), *(point.rate for point in self.points))
        yield from self.partition.values()
        for reservoir in self.reservoirs:
            yield from (reservoir.volume, reservoir.initial, reservoir.rate, reservoir.flow, reservoir.feed)
            for sample in reservoir.samples:
                yield from (sample.time, sample.volume)

    def departures(self) -> Iterator[str]:
        """The ways in which this is not ∂ᵅu − ∇·(D∇u) + cu = f with fixed D > 0 and c ≥ 0.

        A parameter that is still a symbol counts as any number but 0 and 1, and not as negative.
        """
        first = self.storage[0]
        if len(self.storage) > 1:
            yield f"{self.key}.memory adds a term"
        if not first.has_one_order:
            yield f"{self.key}.alpha is not one number"
        if self.immobile:
            yield f"{self.key}.diffusivity is 0"
        if self.decay.node != ZERO:
            yield f"{self.decay.key} is not 0"
        if self.partition:
            yield f"{key_of(self.partition)} is not 1"
        yield from (f"{reservoir.key} adds a reservoir" for reservoir in self.reservoirs)
        yield from (f"{d.key} is not 1" for d in first.capacity.values() if d.node != ONE)
        yield from (f"{d.key} is not 0" for d in first.tempering.values() if d.node != ZERO)
        yield from (f"{vector[0].key} is not 0" for vector in self.velocity.values())
        yield from (f"{d.key} depends on {self.name}" for d in self.data() if d.node.unknowns)
        yield from (f"{d.key} varies in time" for d in self.coefficients() if d.node.in_time)
        yield from (f"{d.key} is negative" for d in self.reaction.values() if (d.node.constant or 0) < 0)


def group_name(name: Name) -> Name:
    """The name of a region or of a boundary part, with "default" in its one spelling."""
    return DEFAULT if str(name).casefold() == DEFAULT else name


def key_of(given: Regional[Datum] | Regional[Vector] | Regional[Tensor]) -> str:
    """The key under which data by region were given, such as "species.a.source"."""
    name, first = next(iter(given.items()))
    while isinstance(first, tuple):
        first = first[0]
    assert isinstance(first, Datum)
    return first.key.removesuffix(f".{name}")
