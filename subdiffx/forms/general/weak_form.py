"""The weak form of each species' equation, put together.

A species u obeys

    Σₖ ∂^αₖ (capacityₖ u) + ∇·(v u − D∇u) + c u = f + Σₚ rateₚ δ(x − xₚ).

Any coefficient may depend on x, t and all the species. Multiply by a basis function φ and integrate
the divergence by parts (Galerkin's method, with no stabilisation):

    Σₖ ∂^αₖ Wₖ(t, u) + F(t, u) = load(t),

    Wₖ = ∫ capacityₖ u φ dx,
    F − load = ∫ (D∇u − v u)·∇φ dx + ∫ (c u − f) φ dx − ∫ g φ ds − Σₚ rateₚ φ(xₚ).

g = (D∇u − v u)·n is the whole inward flux. On each part of the boundary it is

    as given            for a flux,
    k (ambient − u)     for a transfer,
    −(v·n) u            for an outflow, where nothing diffuses.

A reservoir's level is one more unknown, in the place of an ambient or of a value: see `reservoirs`.
A film adds ∫ transfer [u] [φ] ds to F, with the jumps across it. Under a partition, u stands for
u/partition here: see `forms.layers.continuous`.

Nodes with a value keep their rows. What the equation leaves over in them is the flux there: see `fluxes`.

Whatever has no unknown in it is the load (`applied`), and the rest is F, a list of integrals
(`builder`, `integrals`). The Wₖ are the stores (`storage`). Where the order varies from point to
point, the derivative stays inside the integral. `forms.matrices` is the case of a symmetric, steady F.
"""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.expressions.tree import JUMPS, SWITCHES, ZERO, Node, apply, unknown
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.functionals.rows import OF_RESERVOIRS
from subdiffx.forms.general.analysis import does_with_u, known_parts, split
from subdiffx.forms.general.applied import AppliedLoads
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.conditions import WellPosedness
from subdiffx.forms.general.extension import Extension
from subdiffx.forms.general.integrals import Integral, LinearIntegral
from subdiffx.forms.general.invariant import InvariantRanges
from subdiffx.forms.general.leaves import along_normal, merged
from subdiffx.forms.general.peclet import Peclet
from subdiffx.forms.general.reservoirs import ReservoirForm, Ties, level_name, shares_of, with_known_levels
from subdiffx.forms.general.storage import NodalStore, Start, Store, coefficients, inflow_kernel, stores
from subdiffx.forms.loads import by_fluxes, terms
from subdiffx.forms.quadrature import Rule
from subdiffx.forms.requirements import require_fitting
from subdiffx.forms.space import Space
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import BoundaryCondition, Equation, PointTerm
from subdiffx.runtime.arrays import Indices


@dataclass(frozen=True)
class Changing:
    """A part of a datum that varies in time, and where it applies. If it `drives`, u follows its size."""

    datum: Datum
    node: Node
    rule: Rule
    drives: bool


class SpeciesForm:
    """F and the load of one species. `fluxes` has the facets of each reported flux. Collective.

    Attributes:
        forces: The integrals that add up to F.
        films: For each reservoir, the integrals of the flux through its films.
        loads: The load, with the boundary values and the initial data.
        diffusivity: A scalar, or a matrix row by row, with all regions in one expression.
        velocity: An entry for each coordinate, or none.
    """

    def __init__(
        self, space: Space, equation: Equation, builder: TermBuilder, fluxes: list[Indices], form: "WeakForm"
    ) -> None:
        self.space, self.equation, self._builder, self._fluxes = space, equation, builder, fluxes
        self._conditions = form.conditions
        self.films: dict[str, list[Integral]] = {reservoir.name: [] for reservoir in equation.reservoirs}
        self.diffusivity, self.velocity = (
            [replace(entry, node=builder.extension.coefficient(entry.node)) for entry in entries]
            for entries in (_diffusivity(space, equation), _velocity(space, equation))
        )
        self._conditions.on_diffusivity(self.diffusivity, may_vanish=equation.key != "model")
        self.forces: list[Integral] = [*builder.diffusion(self.diffusivity)]
        if self.velocity:
            self.forces = builder.joined([*self.forces, *builder.advection(self.velocity)])
        for film in equation.films:
            self._conditions.on_transfer(film.transfer, rule := space.on_film(film))
            self.forces += builder.film(film.transfer, rule)
        reaction, source = merged(space, equation.reaction), merged(space, equation.source)
        if reaction.node != ZERO:
            self._add(reaction, apply("mul", reaction.node, builder.u))
        self._add(source, apply("neg", source.node))
        known = replace(
            equation,
            source={name: _known(datum, datum.node) for name, datum in equation.source.items()},
            boundary=tuple(map(self._boundary, equation.boundary)),
            points=tuple(map(self._point, equation.points)),
        )
        self.loads = AppliedLoads(space, terms(space, known, fluxes), len(fluxes), form.end, form.cache)

    def changing(self) -> list[Changing]:
        """All that varies in time. Collective."""
        space, equation = self.space, self.equation
        found = [Changing(term.datum, term.node, term.rule, True) for term in self.loads.terms]
        in_cells = [d for d in (*equation.coefficients(), *equation.source.values()) if d.node.in_time]
        placed = [
            (d, space.on_cells()) for d in in_cells if not any(d is p.transfer for p in equation.boundary)
        ]
        for part in equation.boundary:
            rule = space.on_facets(space.facets[part.name])
            placed += [(datum, rule) for datum in (part.data, part.transfer) if datum and datum.node.in_time]
        placed += [(p.rate, space.on_point(p.key, p.at)) for p in equation.points if p.rate.node.unknowns]
        for reservoir in equation.reservoirs:
            given = reservoir.rate, reservoir.flow, reservoir.feed
            placed += [(datum, space.on_cells()) for datum in given if datum.node.in_time]
        driving = {term.datum.key for term in self.loads.terms}
        for datum, rule in placed:
            _, linear, rest = split(datum.node)
            nodes = [*linear.values(), rest] if datum.key in driving else [datum.node]
            parts = dict.fromkeys(part for node in nodes for part in known_parts(node))
            found += [Changing(datum, part, rule, False) for part in parts if rule.size]
        return found

    def _add(
        self, datum: Datum, node: Node, rule: Rule | None = None, crosses: tuple[bool, ...] = ()
    ) -> None:
        """Add to F what depends on the solution in ∫ node φ, by a rule or else over all cells."""
        if node.unknowns:
            self._conditions.on_roots(datum, rule)
            self.forces += self._builder.pointwise(datum, node, rule, crosses)

    def _boundary(self, part: BoundaryCondition) -> BoundaryCondition:
        """Add to F what depends on the solution in −∫ g φ ds, and return a condition with the rest of g."""
        if part.fixed:
            return part
        facets = self.space.facets[part.name]
        datum = part.data  # the one that messages name
        inward = unknown(level_name(part.reservoir)) if part.reservoir else part.data.node  # g
        if part.transfer:
            self._conditions.on_transfer(part.transfer, self.space.on_facets(facets))
            gained = apply("mul", part.transfer.node, inward) if inward != ZERO else ZERO
            inward = apply("add", gained, apply("neg", apply("mul", part.transfer.node, self._builder.u)))
            datum = datum if datum.node.unknowns else part.transfer
        if part.outflow and self.velocity:
            leaving = along_normal([entry.node for entry in self.velocity])
            self._conditions.on_outflow(
                replace(datum, node=leaving), self.velocity, self.space.on_facets(facets)
            )
            inward = apply("neg", apply("mul", leaving, self._builder.u))
            datum = self.velocity[0]
        if inward.unknowns:
            for crosses, some in by_fluxes(self.space, facets, self._fluxes):
                self._add(datum, apply("neg", inward), self.space.on_facets(some), crosses)
        if part.reservoir:
            self.films[part.reservoir] += self._builder.pointwise(datum, inward, self.space.on_facets(facets))
        return replace(part, data=_known(part.data, inward), transfer=None)

    def _point(self, point: PointTerm) -> PointTerm:
        if point.rate.node.unknowns:
            rule = self.space.on_point(f"{point.key}.at", point.at)
            self._add(point.rate, apply("neg", point.rate.node), rule)
        return replace(point, rate=_known(point.rate, point.rate.node))


class WeakForm:
    """The weak forms of all species, up to the time `end`. Building it checks all input. Collective.

    Attributes:
        names: Those of the rows of unknowns: the species, and then the levels of the `reservoirs`.
        fixed: The nodes with a value, as (rows, owned nodes). The `ties` say which follow a level.
        forces: The integrals that add up to F in each row.
        stores: The Wₖ of all species. Each knows its `row`, the index of its species.
        flows: The cell Péclet number of each species that has a velocity.
        contrast: The greatest ratio between two cells of any species' diffusivity.
        ranges: Those that the species stay within. None for a linear model with steady coefficients.
        extension: What replaces the formulas beyond those ranges.
        nonlinear: Whether the model is.
        linear: Whether all integrals are matrices that are known beforehand, times functions of time.
        jumping: The keys of the formulas that jump with the solution.
        rough: Whether any formula is steep, or jumps or kinks with the solution.
        bounded: Whether each species has been proved to stay finite.
        may_regrow: Whether each may grow again from a tiny remnant, after rates have changed.
        polynomial: Whether all formulas are polynomials in the unknowns.
        steep: Whether a root of an unknown may have an infinite slope.
    """

    def __init__(self, discrete: Discrete, end: float) -> None:
        equations = discrete.equations
        levels = [level_name(reservoir.name) for equation in equations for reservoir in equation.reservoirs]
        self.end, self.comm, self.names = end, discrete.comm, [*discrete.statement.names, *levels]
        self.assembler = assembler = discrete.cache.get("assembler", None, lambda: Assembler(discrete.space))
        self.layout, self.cache = assembler.layout, discrete.cache
        self.fixed = np.ones((len(self.names), self.layout.size), dtype=bool)
        self.fixed[: len(equations)] = [space.fixed for space in discrete.spaces]
        self.ranges: InvariantRanges | None = None
        self.extension = Extension({})
        if any(map(_may_change_its_rates, equations)):
            self.ranges = InvariantRanges(discrete.spaces, list(map(with_known_levels, equations)), end)
            self.extension = Extension.of(self.ranges, list(equations))
        self.conditions = WellPosedness(assembler, end, self.extension)
        for datum, rule in self.ranges.sampled if self.ranges and any(self.extension.edges.values()) else ():
            self.conditions.on_sampled(datum, rule)
        self.species: list[SpeciesForm] = []
        self.stores: list[Store] = []
        self.flows: list[Peclet] = []
        self.contrast = 1.0
        initial = {equation.name: merged(discrete.space, equation.initial).node for equation in equations}
        for row, (space, equation) in enumerate(zip(discrete.spaces, equations, strict=True)):
            builder = TermBuilder(assembler, self.names, row, self.extension)
            self.conditions.on_storage([coefficients(space, term) for term in equation.storage], builder.u)
            balance = SpeciesForm(space, equation, builder, discrete.functionals[row].flux_facets, self)
            self.stores += stores(
                space, assembler, builder, row, equation, Start(initial, balance.loads.initial)
            )
            self.species.append(balance)
            self.contrast = max(self.contrast, builder.contrast)
            if balance.velocity:
                self.flows.append(Peclet(assembler, row, balance.velocity, balance.diffusivity))
        self.reservoirs = self._reservoirs(discrete)
        self.ties = Ties(self.layout, len(equations), self.reservoirs)
        self.forces = [*(one.forces for one in self.species), *(one.films for one in self.reservoirs)]
        integrals = [integral for forces in self.forces for integral in forces]
        integrals += [i for store in self.stores if isinstance(store, NodalStore) for i in store.amount]
        integrands = [item.integrand for item in integrals if not isinstance(item, LinearIntegral)]
        integrands += [store.content for store in self.stores if not isinstance(store, NodalStore)]
        self.linear = not integrands
        self.polynomial = all(integrand.polynomial for integrand in integrands)
        self.steep = any(integrand.steep for integrand in integrands)
        self.nonlinear = any(map(is_nonlinear, equations))
        data = [datum for equation in equations for datum in equation.data()]
        self.jumping = list(dict.fromkeys(datum.key for datum in data if does_with_u(datum.node, JUMPS)))
        self.rough = self.steep or any(does_with_u(datum.node, SWITCHES) for datum in data)
        self.bounded = self.may_regrow = np.zeros(len(self.names), dtype=bool)
        if self.ranges:
            self.bounded = np.isfinite(self.ranges.limits).all(axis=1)[self.ties.owners]
            self.may_regrow = self.ranges.may_regrow()[self.ties.owners]

    def _reservoirs(self, discrete: Discrete) -> list[ReservoirForm]:
        found = []
        for species, balance in enumerate(self.species):
            equation, functionals = balance.equation, discrete.functionals[species]
            for term in equation.reservoirs:
                row, films = self.names.index(level_name(term.name)), balance.films[term.name]
                kernel, shares = inflow_kernel(equation), shares_of(balance.space, equation, term.name)
                places = [functionals.place(kind, term.name) for kind in OF_RESERVOIRS]
                found.append(ReservoirForm(term, species, row, kernel, films, shares, places))
        return found


def _may_change_its_rates(equation: Equation) -> bool:
    """Through time or through the solution."""
    nodes = [datum.node for datum in equation.coefficients()]
    nodes += [factor for datum in equation.data() for factor in split(datum.node)[1].values()]
    return is_nonlinear(equation) or any(node.in_time for node in nodes)


def is_nonlinear(equation: Equation) -> bool:
    """Whether a coefficient has an unknown in it, or other data have one beyond the first degree."""
    in_coefficients = any(datum.node.unknowns for datum in equation.coefficients())
    return in_coefficients or any(split(datum.node)[2].unknowns for datum in equation.data())


def _known(datum: Datum, node: Node) -> Datum:
    """The datum with the part of `node` that has no unknowns."""
    return replace(datum, node=split(node)[0])


def _diffusivity(space: Space, equation: Equation) -> list[Datum]:
    """A scalar, or the entries of a matrix row by row."""
    given, gdim = equation.diffusivity, space.gdim
    for D in given.values():
        require_fitting(D, gdim)
    size = max(map(len, given.values()))

    def entry(i: int, j: int) -> Datum:
        scalar = {name: D[0][0] if i == j else replace(D[0][0], node=ZERO) for name, D in given.items()}
        return merged(space, {n: D[i][j] if len(D) > 1 else scalar[n] for n, D in given.items()}, whole=True)

    return [entry(i, j) for i in range(size) for j in range(size)]


def _velocity(space: Space, equation: Equation) -> list[Datum]:
    """An entry for each coordinate. A single 0 stands for no flow in its region."""
    given, gdim = equation.velocity, space.gdim
    if not given:
        return []
    for v in given.values():
        too_many = any(entry.node != ZERO for entry in v[gdim:])
        too_few = len(v) < gdim and [entry.node for entry in v] != [ZERO]
        if too_many or too_few:
            raise v[0].fault(f"give {gdim} entries for this mesh, one for each coordinate.")
    return [
        merged(space, {name: v[min(axis, len(v) - 1)] for name, v in given.items()}) for axis in range(gdim)
    ]
