"""The equation of one species, as expressions by region."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from subdiffx.expressions.tree import ONE, ZERO
from subdiffx.problem.data import Data, Datum

DEFAULT = "default"  # stands for every region, or every part of the boundary, that is not named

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
    """

    name: Name
    key: str
    fixed: bool
    data: Datum
    transfer: Datum | None = None
    outflow: bool = False


@dataclass(frozen=True)
class StorageTerm:
    """One term ∂ᵅ(capacity · u). With the tempering λ, its symbol is (z + λ)^α − λ^α."""

    order: Regional[Datum]
    capacity: Regional[Datum]
    tempering: Regional[Datum]

    @property
    def has_one_order(self) -> bool:
        """Whether the order is the same everywhere and at all times."""
        first, *others = (datum.node for datum in self.order.values())
        return not first.varies and all(node == first for node in others)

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
class Equation:
    """Σ storage + ∇·(velocity · u − diffusivity ∇u) + reaction · u = source + Σ points, u(0) = initial.

    Attributes:
        key: "model", or "species.NAME".
        storage: The first term is that of `model.alpha`, and the others are those of `memory`.
        immobile: Whether it is a species with neither diffusion nor flow, and so with no boundary terms.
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

    @property
    def order(self) -> float | None:
        """The order of the first term, if it is one number everywhere."""
        return self.storage[0].fixed_order

    def coefficients(self) -> Iterator[Datum]:
        """The expressions that make up the operator."""
        for term in self.storage:
            for regions in (term.order, term.capacity, term.tempering):
                yield from regions.values()
        yield from self.reaction.values()
        yield from (entry for matrix in self.diffusivity.values() for row in matrix for entry in row)
        yield from (entry for vector in self.velocity.values() for entry in vector)
        yield from (part.transfer for part in self.boundary if part.transfer)

    def data(self) -> Iterator[Datum]:
        """Every expression."""
        yield from (*self.initial.values(), *self.source.values(), *self.coefficients())
        yield from (*(part.data for part in self.boundary), *(point.rate for point in self.points))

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
