"""The parts from which users put a problem together."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from subdiffx.problem.data import Data


@dataclass(frozen=True)
class Value:
    """The boundary condition u = value, or u/partition = the level of a `reservoir`."""

    value: Data = 0.0
    _: KW_ONLY
    reservoir: str | None = None


@dataclass(frozen=True)
class Flux:
    """The boundary condition (D∇u − velocity·u)·n = flux. A positive flux goes inward; zero seals."""

    flux: Data = 0.0


@dataclass(frozen=True)
class Transfer:
    """The boundary condition (D∇u − velocity·u)·n = transfer · (ambient − u).

    Args:
        reservoir: The name of a `Reservoir`, whose level is then the ambient of u/partition.
    """

    transfer: Data
    ambient: Data = 0.0
    _: KW_ONLY
    reservoir: str | None = None


@dataclass(frozen=True)
class Outflow:
    """The boundary condition D ∂u/∂n = 0: what the flow carries leaves freely."""


type Condition = Value | Flux | Transfer | Outflow


@dataclass(frozen=True)
class Memory:
    """A further term ∂ᵅ(capacity · u) of the equation, such as that of an immobile zone.

    Args:
        alpha: The order, or a pair of orders for the mean of ∂ᵅ over that range.
        tempering: The λ ≥ 0 that turns the symbol z^α into (z + λ)^α − λ^α.
        kind: In place of an order: stores that are "first-order", "slabs", "cylinders", "spheres" or
            "lognormal".
        rate: That of first-order stores, the median of lognormal ones, or else D/a² for the radius or the
            half-thickness a.
        spread: The standard deviation of ln(rate) in lognormal stores.
    """

    alpha: Data = None
    _: KW_ONLY
    capacity: Data = 1.0
    tempering: Data = 0.0
    kind: str | None = None
    rate: Data = None
    spread: Data = None


@dataclass(frozen=True, kw_only=True)
class Species:
    """One of several unknowns. The arguments are those of `Problem`, which supplies what is left out."""

    alpha: Data = None
    initial: Data = None
    source: Data = None
    diffusivity: Data = None
    reaction: Data = None
    capacity: Data = None
    tempering: Data = None
    velocity: Data = None
    decay: Data = None
    partition: Data = None
    memory: Mapping[str, Memory] | None = None
    boundary: Mapping[Any, Condition] | None = None


@dataclass(frozen=True)
class PointSource:
    """A source at one point.

    Args:
        rate: What it adds to the equation's source, as a function of time.
        amount: What is there at t = 0, as part of ∫u.
        species: Whose source it is, if there are several.
    """

    at: float | Sequence[float]
    _: KW_ONLY
    rate: Data = 0.0
    amount: float | str = 0.0
    species: str | None = None


@dataclass(frozen=True)
class Reservoir:
    """A stirred volume at the level c, which a `Value` or a `Transfer` joins to the body:

        volume · c′ = rate + flow · (feed − c) − (inflow into the body)′,    c(0) = initial.

    Args:
        rate: The amount that is added in a unit of time. It may vary in time, as may the next two.
        flow: The volume that passes through in a unit of time.
        feed: The level of what flows in.
        samples: {"times": [...], "volume": ...}. Each is drawn and replaced by feed. The volume may be a
            list too.
        species: Whose reservoir it is, if there are several.
    """

    volume: float | str
    _: KW_ONLY
    initial: float | str = 0.0
    rate: Data = 0.0
    flow: Data = 0.0
    feed: Data = 0.0
    samples: Mapping[str, Any] | None = None
    species: str | None = None


@dataclass(frozen=True)
class Interface:
    """A film `between` two regions. The flux through it is `transfer` times the jump of u/partition.

    Args:
        species: The one that it resists. By default it resists all.
    """

    between: Sequence[str | int]
    transfer: Data
    _: KW_ONLY
    species: str | None = None
