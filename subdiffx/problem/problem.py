"""A subdiffusion problem, as users state it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx

from subdiffx.measurements import names_a_file, read_table
from subdiffx.meshes import Domain
from subdiffx.meshes.domain import is_unbounded
from subdiffx.problem.data import Data
from subdiffx.problem.ingredients import Condition, Interface, Memory, PointSource, Reservoir, Species
from subdiffx.problem.statement import Statement
from subdiffx.runtime.errors import refusal
from subdiffx.runtime.parallel import on_root


@dataclass(frozen=True)
class Problem:
    """Σ ∂ᵅ(capacity · u) + ∇·(velocity · u − diffusivity ∇u) + reaction · u = source, with u(0) = initial.

    Data are numbers, expressions as text, UFL expressions, `fem.Function`s, callables f(x) or
    f(x, t), or `Product`s. A dictionary gives them by region, with "default" for the other cells.
    Expressions may name u, or each species, in all but the orders, the tempering, the initial data
    and boundary values. UFL names them with `symbol`.

    Args:
        domain: A `Domain`, or a DOLFINx mesh.
        alpha: The order of the Caputo derivative, 0 < α ≤ 1. It may be left to the species. A pair of
            orders stands for the mean of ∂ᵅ over that range.
        diffusivity: Positive data, or a symmetric positive definite matrix of data.
        capacity: Positive data.
        tempering: The λ ≥ 0 that turns the symbol z^α into (z + λ)^α − λ^α.
        velocity: A list with an entry for each coordinate, or a vector in UFL.
        decay: An ordinary rate of decay, which acts in the traps too: z becomes z + decay in every term.
        partition: Positive numbers by region, 1 by default. u/partition is continuous, and u jumps.
        memory: Further terms of the sum, by name.
        boundary: A `Value`, `Flux`, `Transfer` or `Outflow` for each named part. The rest takes the
            entry "default", and without that the value 0.
        species: Several unknowns in place of u, by name. The other arguments are their defaults.
        points: Point sources, by name.
        reservoirs: Stirred volumes, by name, to which conditions on the boundary refer.
        interfaces: Films between regions, by name.
        parameters: Named numbers for use in expressions.
        regions: Conditions in x, y and z, by name. They serve wherever a region of the mesh does.
        tables: By name, a pair (x, y) of columns, a path, or the keys of [tables.NAME]. Expressions call
            them, as in "level(60*t)". Reading a file is collective.
    """

    domain: Domain
    alpha: Data = None
    _: KW_ONLY
    initial: Data = 0.0
    source: Data = 0.0
    diffusivity: Data = 1.0
    reaction: Data = 0.0
    capacity: Data = 1.0
    tempering: Data = 0.0
    velocity: Data = 0.0
    decay: Data = 0.0
    partition: Data = 1.0
    memory: Mapping[str, Memory] = field(default_factory=dict)
    boundary: Mapping[Any, Condition] = field(default_factory=dict)
    species: Mapping[str, Species] = field(default_factory=dict)
    points: Mapping[str, PointSource] = field(default_factory=dict)
    reservoirs: Mapping[str, Reservoir] = field(default_factory=dict)
    interfaces: Mapping[str, Interface] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    regions: Mapping[str, Data] = field(default_factory=dict)
    tables: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.domain, dolfinx.mesh.Mesh):
            object.__setattr__(self, "domain", Domain(self.domain))
        if not isinstance(self.domain, Domain):
            raise refusal("domain", self.domain, "give a Domain, such as subdiffx.disk(1, 0.1), or a mesh.")
        if isinstance(self.tables, Mapping) and any(map(names_a_file, self.tables.values())):
            comm = self.domain.mesh.comm
            tables = {
                name: on_root(comm, partial(read_table, f"tables.{name}", given))
                if names_a_file(given)
                else given
                for name, given in self.tables.items()
            }
            object.__setattr__(self, "tables", tables)  # so that a copy of the problem reads no file again
        statement_of(self)


def statement_of(problem: Problem) -> Statement:
    """Its equations. They are not kept, since its dictionaries may change. Its formulas are parsed once."""
    arguments = {name: value for name, value in vars(problem).items() if name != "domain"}
    return Statement(**arguments, unbounded=is_unbounded(problem.domain))
