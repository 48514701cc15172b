"""The parts from which users put a problem together."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from subdiffx.problem.data import Data


@dataclass(frozen=True)
class Value:
    """The boundary condition u = value."""

    value: Data = 0.0


@dataclass(frozen=True)
class Flux:
    """The boundary condition (D∇u − velocity·u)·n = flux. A positive flux goes inward; zero seals."""

    flux: Data = 0.0


@dataclass(frozen=True)
class Transfer:
    """The boundary condition (D∇u − velocity·u)·n = transfer · (ambient − u)."""

    transfer: Data
    ambient: Data = 0.0


@dataclass(frozen=True)
class Outflow:
    """The boundary condition D ∂u/∂n = 0: what the flow carries leaves freely."""


type Condition = Value | Flux | Transfer | Outflow


@dataclass(frozen=True)
class Memory:
    """A further term ∂ᵅ(capacity · u) of the equation, such as that of an immobile zone.

    Args:
        tempering: The λ ≥ 0 that turns the symbol z^α into (z + λ)^α − λ^α.
    """

    alpha: Data
    _: KW_ONLY
    capacity: Data = 1.0
    tempering: Data = 0.0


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
