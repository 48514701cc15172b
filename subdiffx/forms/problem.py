"""The statement of a subdiffusion problem."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np
import ufl

from subdiffx import checks
from subdiffx.errors import refusal
from subdiffx.forms.data import Data, Datum, datum
from subdiffx.forms.parser import RESERVED, normalised
from subdiffx.meshes import Domain

DEFAULT = "default"  # stands for every region, or every part of the boundary, that is not named

type Name = str | int
type Matrix = tuple[tuple[Datum, ...], ...]


@dataclass(frozen=True)
class Value:
    """The boundary condition u = value."""

    value: Data = 0.0


@dataclass(frozen=True)
class Flux:
    """The boundary condition D ∂u/∂n = flux. A positive flux goes inward; zero seals the boundary."""

    flux: Data = 0.0


@dataclass(frozen=True)
class Transfer:
    """The boundary condition D ∂u/∂n = transfer · (ambient − u)."""

    transfer: Data
    ambient: Data = 0.0


type Condition = Value | Flux | Transfer


@dataclass(frozen=True)
class Problem:
    """∂ᵅu − ∇·(diffusivity ∇u) + reaction · u = source, with u(0) = initial.

    Data are numbers, expressions as text, UFL expressions, `fem.Function`s, callables f(x) or
    f(x, t), or `Product`s. A dictionary gives them by region, with "default" for the other cells.

    Args:
        domain: A `Domain`, or a DOLFINx mesh.
        alpha: The order of the Caputo derivative, 0 < α ≤ 1.
        diffusivity: Positive data, or a symmetric positive definite matrix of data.
        reaction: Data that are nowhere negative.
        boundary: A `Value`, `Flux` or `Transfer` for each named part. The rest takes the entry
            "default", and without that the value 0.
        parameters: Named numbers for use in expressions.
    """

    domain: Domain
    alpha: float
    _: KW_ONLY
    initial: Data = 0.0
    source: Data = 0.0
    diffusivity: Data = 1.0
    reaction: Data = 0.0
    boundary: Mapping[Any, Condition] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.domain, dolfinx.mesh.Mesh):
            object.__setattr__(self, "domain", Domain(self.domain))
        if not isinstance(self.domain, Domain):
            raise refusal("domain", self.domain, "give a Domain, such as subdiffx.disk(1, 0.1), or a mesh.")
        statement_of(self)


@dataclass(frozen=True)
class Part:
    """A boundary condition: `data` is its value, its flux or its ambient value."""

    name: Name
    fixed: bool
    data: Datum
    transfer: Datum | None = None


class Statement:
    """A problem's data as expressions by region, checked as far as is possible without a mesh."""

    def __init__(
        self,
        alpha: float,
        initial: Data = 0.0,
        source: Data = 0.0,
        diffusivity: Data = 1.0,
        reaction: Data = 0.0,
        boundary: Mapping[Any, Condition] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        self.alpha = checked_order(alpha)
        self._numbers = {**checked_parameters(parameters or {}), "alpha": self.alpha}
        self.initial = _by_region("model.initial", initial, self._steady)
        self.source = _by_region("model.source", source, self._changing)
        self.reaction = _by_region("model.reaction", reaction, self._steady)
        self.diffusivity = _by_region("model.diffusivity", diffusivity, self._matrix)
        if not isinstance(boundary, Mapping | None):
            raise refusal("boundary", boundary, 'give a dictionary, such as {"default": Flux(0)}.')
        conditions = {
            DEFAULT: Value(),
            **{group_name(name): given for name, given in (boundary or {}).items()},
        }
        self.parts = [self._part(name, condition) for name, condition in conditions.items()]

    def data(self) -> Iterator[Datum]:
        """Every expression of the problem."""
        for regions in (self.initial, self.source, self.reaction):
            yield from regions.values()
        yield from (entry for matrix in self.diffusivity.values() for row in matrix for entry in row)
        yield from (item for part in self.parts for item in (part.data, part.transfer) if item)

    def _steady(self, key: str, given: Data) -> Datum:
        return datum(key, given, self._numbers, steady=True)

    def _changing(self, key: str, given: Data) -> Datum:
        return datum(key, given, self._numbers)

    def _matrix(self, key: str, given: Data) -> Matrix:
        """A scalar is a matrix of one entry."""
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 2:
            given = [[given[i, j] for j in range(given.ufl_shape[1])] for i in range(given.ufl_shape[0])]
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if not isinstance(given, list | tuple):
            return ((self._steady(key, given),),)
        square = all(isinstance(row, list | tuple) and len(row) == len(given) for row in given)
        if not (square and 1 <= len(given) <= 3):
            raise refusal(key, given, "give a square matrix, such as [[1, 0], [0, 5]].")
        return tuple(
            tuple(Datum(key, given, self._steady(key, entry).node) for entry in row) for row in given
        )

    def _part(self, name: Name, condition: Condition) -> Part:
        key = f"boundary.{name}"
        match condition:
            case Value(value):
                return Part(name, True, self._changing(f"{key}.value", value))
            case Flux(flux):
                return Part(name, False, self._changing(f"{key}.flux", flux))
            case Transfer(transfer, ambient):
                data = self._changing(f"{key}.ambient", ambient)
                return Part(name, False, data, self._steady(f"{key}.transfer", transfer))
        raise refusal(key, condition, "give a Value(...), a Flux(...) or a Transfer(...).")


def statement_of(problem: Problem) -> Statement:
    return Statement(**{name: value for name, value in vars(problem).items() if name != "domain"})


def checked_order(alpha: object) -> float:
    order = checks.real("model.alpha", alpha)
    if not 0 < order <= 1:
        raise refusal("model.alpha", alpha, "give an order above 0 and at most 1.")
    return order


def checked_parameters(parameters: Mapping[str, Any]) -> dict[str, float]:
    for name, value in parameters.items():
        if not (isinstance(name, str) and name.isidentifier()) or normalised(name) in RESERVED:
            reason = f"rename it. A name is letters, digits and _, and none of {', '.join(RESERVED)}."
            raise refusal(f"parameters.{name}", value, reason)
    return {name: checks.real(f"parameters.{name}", value) for name, value in parameters.items()}


def group_name(name: Name) -> Name:
    """The name of a region or of a boundary part, with "default" in its one spelling."""
    return DEFAULT if str(name).casefold() == DEFAULT else name


def _by_region[T](key: str, given: Data, read: Callable[[str, Data], T]) -> dict[Name, T]:
    if not isinstance(given, Mapping):
        return {DEFAULT: read(key, given)}
    if not given:
        raise refusal(key, given, "name at least one region, or remove this key.")
    return {group_name(name): read(f"{key}.{name}", value) for name, value in given.items()}
