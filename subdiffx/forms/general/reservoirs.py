"""Stirred reservoirs, as further unknowns of the weak form.

The level c of a reservoir obeys a balance of amounts, in ordinary time:

    volume · c′ = rate + flow · (feed − c) − I′.

I is the amount that has gone into the body. With the kernel k of the species' inflows, k ∗ I′ is the flux
J into the body. So the balance, convolved with k, is an equation like the body's own:

    k ∗ W′ + J = 0,        W = volume · c + what has been withdrawn − what has been supplied.

A sample changes c and what has been withdrawn, but not W. Behind a film, J = ∫ transfer (c − u) ds. Without
one, the nodes of the boundary have the value c, and J is what the weak form leaves over in them.

Each level is one more *row* after those of the species: a field that is the same at all nodes. So norms,
steps and formulas treat it as they do a species. Its nodes count as fixed, and `Ties` says how they move.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from subdiffx.expressions.kernels import Kernel
from subdiffx.expressions.tree import ONE, ZERO, Node, apply
from subdiffx.forms.general.integrals import Integral, factors_at
from subdiffx.forms.general.layout import NodeLayout
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import BoundaryCondition, Equation, ReservoirBalance
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import greatest

_WHOLE = 1e-9  # a node whose shares add up to within this of 1 belongs to reservoirs alone


def level_name(reservoir: str) -> str:
    """That of its unknown, which no species can have."""
    return f"reservoirs.{reservoir}"


@dataclass(frozen=True)
class ReservoirForm:
    """One reservoir's part of the weak form.

    Attributes:
        species, row: The rows of its species and of its level.
        films: The integrals that add up to the flux through its films.
        shares: How much of each owned node's value is its level. Between 0 and 1 where boundaries meet.
        places: Those of its level and of the amount withdrawn among the species' functionals.
    """

    term: ReservoirBalance
    species: int
    row: int
    kernel: Kernel
    films: list[Integral]
    shares: Array
    places: list[int]

    @property
    def volume(self) -> float:
        return float(self.term.volume.node.value)

    @property
    def initial(self) -> float:
        return float(self.term.initial.node.value)

    @property
    def steady_flow(self) -> float:
        """For a flow that does not vary in time."""
        return float(factors_at(self.term.flow, self.term.flow.node, np.zeros(1))[0])


def shares_of(space: Space, equation: Equation, name: str) -> Array:
    """See `ReservoirForm.shares`. Collective."""
    touched = [space.facets[part.name] for part in equation.boundary if part.fixed and part.reservoir == name]
    visits = space.on_nodes(np.concatenate([space.cells[:0], *touched])).vector(lambda patch: 1.0)
    shares: Array = space.share * visits
    if space.comm.allreduce(bool(((shares > 0) & (shares < 1 - _WHOLE)).any())):
        space.resolver.note(
            f"reservoirs.{name} touches a boundary with another value. The flux from one to the other is "
            "infinite there, so its level depends on the mesh, and does not balance the inflows. Leave a "
            "sealed strip between them, or give one of them a transfer."
        )
    return shares


class Ties:
    """The fixed nodes that follow the levels. Arrays of fields end in (rows, nodes). All collective.

    The solution is x + Σ cᵣ Tᵣ, where x is given on all fixed nodes. Tᵣ is 1 on the row of the level cᵣ
    and on the nodes that it holds. The weak form, tested with Tᵣ, is the reservoir's equation.

    Attributes:
        profiles: The Tᵣ, as (reservoirs, rows, owned nodes).
        species: The number of rows that come before the levels.
        owners: For each row, its species.
    """

    def __init__(self, layout: NodeLayout, species: int, reservoirs: Sequence[ReservoirForm]) -> None:
        self.layout, self.species, self.count = layout, species, len(reservoirs)
        self.owners = [*range(species), *(reservoir.species for reservoir in reservoirs)]
        self.profiles = np.zeros((self.count, len(self.owners), layout.size))
        for profile, reservoir in zip(self.profiles, reservoirs, strict=True):
            profile[reservoir.species], profile[reservoir.row] = reservoir.shares, 1

    def levels(self, fields: Array) -> Array:
        """Those of some fields, as (…, reservoirs)."""
        return greatest(self.layout.comm, fields[..., self.species :, :1].max(axis=-1, initial=-np.inf))

    def fields(self, levels: Array) -> Array:
        """Σ cᵣ Tᵣ on the owned nodes, for levels as (…, reservoirs)."""
        return np.tensordot(levels, self.profiles, 1)

    def held(self, fixed: Mask) -> Mask:
        """Those of the fixed nodes whose value is given, at least in part."""
        return np.asarray(fixed & (self.profiles.sum(axis=0) < 1 - _WHOLE))


def with_known_levels(equation: Equation) -> Equation:
    """An equation without reservoirs, whose invariant range holds for this one too.

    The body and its reservoirs only exchange. So a level leaves a range no sooner than the body does, if it
    starts within it and is fed from within it. A rate drives it as a flux of that sign drives the body.

    Under a kernel with a memory, the body goes on taking back what it once gave to a reservoir, even if
    that has been flushed away since. The level can then pass any bound, and even turn negative.
    """
    reservoirs = {reservoir.name: reservoir for reservoir in equation.reservoirs}

    def conditions(part: BoundaryCondition) -> Iterator[BoundaryCondition]:
        if part.reservoir is None:
            yield part
            return

        def condition(datum: Datum, fixed: bool, node: Node | None = None) -> BoundaryCondition:
            return BoundaryCondition(part.name, part.key, fixed, replace(datum, node=node or datum.node))

        reservoir = reservoirs[part.reservoir]
        yield condition(reservoir.initial, fixed=True)
        yield condition(reservoir.rate, fixed=False)
        if reservoir.flow.node != ZERO or reservoir.samples:
            yield condition(reservoir.feed, fixed=True)
            if equation.order != 1:
                yield from (condition(reservoir.feed, False, sign) for sign in (ONE, apply("neg", ONE)))

    boundary = tuple(found for part in equation.boundary for found in conditions(part))
    return replace(equation, boundary=boundary, reservoirs=())
