"""The integrals that make up the weak form, with their Jacobians."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import UNKNOWN, ZERO, Node, Values, evaluate
from subdiffx.forms.general.analysis import is_steep
from subdiffx.forms.general.assembly import Assembler, Kind
from subdiffx.forms.general.layout import LocalMatrix
from subdiffx.forms.general.leaves import remembering
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.values import NOT_FINITE, require
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError, shown
from subdiffx.runtime.parallel import agreed

GRADIENT = ("∇x", "∇y", "∇z")  # the variables of a flux


class OutOfRange(SolveError):
    """A formula has no value at this solution. A shorter step may avoid that."""


@dataclass(frozen=True)
class StageValues:
    """The solution at some times, as (times, species, local nodes).

    Below `near`, a species' roots take their secant through 0 for a slope, and below `least` that
    of `least`. The tangent would throw Newton's method from side to side there.
    """

    names: Sequence[str]
    times: Array
    values: Array
    near: Array | None = None
    least: Array | None = None

    def only(self, stage: int) -> "StageValues":
        return StageValues(self.names, self.times[[stage]], self.values[[stage]], self.near, self.least)

    def variables(self, patch: Patch, species: frozenset[str]) -> dict[str, Any]:
        used = ((k, name) for k, name in enumerate(self.names) if name in species)
        found = {UNKNOWN + name: patch.interpolated(self.values[:, k]) for k, name in used}
        return {**patch.variables(t=self.times[:, None, None]), **found}


@dataclass(frozen=True)
class JacobianBlock:
    """The derivative by the species `column` is `matrix` times a factor for each stage."""

    factors: Array
    column: int
    matrix: LocalMatrix


@dataclass(frozen=True)
class LinearIntegral:
    """A matrix times a function of time, which acts on one species."""

    datum: Datum
    column: int
    matrix: LocalMatrix
    factor: Node
    crosses: tuple[bool, ...] = ()  # marks the reported fluxes that it is part of

    @property
    def balanced(self) -> bool:
        return self.matrix.balanced

    def values(self, at: StageValues) -> Array:
        product = self.matrix(at.values[:, self.column])
        product *= factors_at(self.datum, self.factor, at.times)[:, None]
        return product

    def jacobian(self, at: StageValues, each: bool) -> list[JacobianBlock]:
        return [JacobianBlock(factors_at(self.datum, self.factor, at.times), self.column, self.matrix)]


class Integrand:
    """Expressions in place, time and unknowns, with their values and slopes on patches that are `kept`."""

    def __init__(self, datum: Datum, nodes: list[Node], *, kept: bool = True) -> None:
        self.datum, self._given = datum, nodes
        self.unknowns = frozenset().union(*(node.unknowns for node in nodes))
        self.steep = any(map(is_steep, nodes))
        self._nodes = [remembering(node) for node in nodes] if kept else nodes
        self._derivatives: dict[str, list[Node]] = {}

    def values(self, variables: dict[str, Any]) -> list[Array]:
        shape = len(variables["t"]), *variables["place"].weights.shape
        found = [np.broadcast_to(evaluate(node, variables), shape) for node in self._nodes]
        for values in found:
            if not -limits.NUMBER_SIZE <= values.min() <= values.max() <= limits.NUMBER_SIZE:
                self.fail(variables, abs(values) <= limits.NUMBER_SIZE, "is not finite", NOT_FINITE)
        return found

    def derivatives(self, name: str) -> list[Node]:
        if name not in self._derivatives:
            self._derivatives[name] = [remembering(derivative(node, name)) for node in self._given]
        return self._derivatives[name]

    def slopes(self, variables: dict[str, Any], at: StageValues, column: int) -> list[Array]:
        """The derivatives by a species. Where they are not finite they are left out."""
        name = UNKNOWN + at.names[column]
        found = [evaluate(node, variables) for node in self.derivatives(name)]
        if self.steep and at.near is not None and at.least is not None:
            u = variables[name]
            size = np.maximum(abs(u), at.least[column])
            for k, node in enumerate(self._nodes):
                high, low = (evaluate(node, variables | {name: value}) for value in (size, 0 * size))
                with np.errstate(all="ignore"):
                    found[k] = np.where(abs(u) <= at.near[column], (high - low) / size, found[k])
        shape = len(variables["t"]), *variables["place"].weights.shape
        return [np.broadcast_to(np.where(abs(v) <= limits.NUMBER_SIZE, v, 0), shape) for v in found]

    def fail(self, variables: dict[str, Any], holds: Mask, fault: str, remedy: str) -> None:
        """Name the first place and time at which `holds` does not."""
        patch, first = variables["place"], np.unravel_index(np.argmin(holds), holds.shape)
        if not self.datum.node.unknowns:
            when = f", t = {variables['t'].flat[first[0]]:.6g}" if self.datum.node.in_time else ""
            require(self.datum, patch, holds[first[0]], f"it {fault} at {{place}}{when}. {remedy}")
        axes = "xyz"[: patch.mesh.geometry.dim]
        state = [f"{axis} = {x[first[1:]]:.4g}" for axis, x in zip(axes, patch.x, strict=False)]
        state += [f"{name} = {variables[UNKNOWN + name][first]:.4g}" for name in sorted(self.unknowns)]
        raise OutOfRange(f"{self.datum.key} = {shown(self.datum.given)} {fault} at {', '.join(state)}")


class PointwiseIntegral:
    """∫ f(x, t, u) φ, over all cells or over some `patches`."""

    balanced = False

    def __init__(
        self,
        assembler: Assembler,
        formula: Integrand,
        patches: list[Patch] | None = None,
        crosses: tuple[bool, ...] = (),
    ) -> None:
        self._assembler, self._formula, self.crosses, self.steep = assembler, formula, crosses, formula.steep
        self._patches = assembler.patches if patches is None else patches
        self._matrix = (
            partial(assembler.on_cells, "mass") if patches is None else partial(assembler.on_patches, patches)
        )

    def values(self, at: StageValues) -> Array:
        with agreed(self._assembler.space.comm):
            found = (self._formula.values(at.variables(p, self._formula.unknowns))[0] for p in self._patches)
            return tested(self._patches, found, at.values[:, 0].shape)

    def jacobian(self, at: StageValues, each: bool) -> list[JacobianBlock]:
        formula = self._formula

        def matrix(one: StageValues, column: int) -> LocalMatrix:
            return self._matrix(lambda p: formula.slopes(one.variables(p, formula.unknowns), one, column)[0])

        columns = [k for k, name in enumerate(at.names) if name in formula.unknowns]
        return [
            JacobianBlock(factors, k, matrix(one, k)) for factors, one in sampled(at, each) for k in columns
        ]


class FluxIntegral:
    """∫ q(x, t, u, ∇u) · ∇φ, where ∇u is the gradient of the species `row`."""

    balanced, crosses = True, ()

    def __init__(self, assembler: Assembler, formula: Integrand, row: int, diffusion: Kind | None) -> None:
        self._assembler, self._formula, self._row, self._diffusion = assembler, formula, row, diffusion
        self.steep = formula.steep

    def values(self, at: StageValues) -> Array:
        flux = self._assembler.gradients(at.values[:, self._row])
        with agreed(self._assembler.space.comm):
            for patch in self._assembler.patches:
                flux[:, :, patch.cells] = self._formula.values(self._variables(at, flux, patch))
        return self._assembler.tested_with_gradients(flux)

    def jacobian(self, at: StageValues, each: bool) -> list[JacobianBlock]:
        return [
            JacobianBlock(factors, *found)
            for factors, one in sampled(at, each)
            for found in self._matrices(one)
        ]

    def _matrices(self, one: StageValues) -> Iterator[tuple[int, LocalMatrix]]:
        formula, assemble = self._formula, self._assembler.on_cells
        variables = partial(self._variables, one, self._assembler.gradients(one.values[:, self._row]))

        def diffusivity(patch: Patch) -> list[Values]:
            there, shape = variables(patch), (1, *patch.weights.shape)
            return [np.broadcast_to(evaluate(node, there), shape)[0] for node in self._conductivities]

        def drift(column: int, patch: Patch) -> list[Values]:
            return [values[0] for values in formula.slopes(variables(patch), one, column)]

        if self._diffusion:
            yield self._row, assemble(self._diffusion, diffusivity)
        for column, name in enumerate(one.names):
            if any(node != ZERO for node in formula.derivatives(UNKNOWN + name)):
                yield column, assemble("drift", partial(drift, column))

    @cached_property
    def _conductivities(self) -> list[Node]:
        by_axis = [self._formula.derivatives(axis) for axis in GRADIENT[: self._assembler.space.gdim]]
        entries = [entry for row in zip(*by_axis, strict=True) for entry in row]
        return entries if self._diffusion == "anisotropic" else entries[:1]

    def _variables(self, at: StageValues, gradients: Array, patch: Patch) -> dict[str, Any]:
        slopes = dict(zip(GRADIENT, gradients[:, :, patch.cells], strict=False))
        return at.variables(patch, self._formula.unknowns) | slopes


type Integral = LinearIntegral | PointwiseIntegral | FluxIntegral


def factors_at(datum: Datum, node: Node, times: Array) -> Array:
    """The values of a function of time, which is part of `datum`."""
    if node.constant is not None:
        return np.full(times.size, node.constant)
    values = np.broadcast_to(evaluate(node, {"t": times}), times.shape)
    if not (finite := abs(values) <= limits.NUMBER_SIZE).all():
        raise datum.fault(f"it is not finite at t = {times[~finite][0]:.6g}. {NOT_FINITE}")
    return values


def sampled(at: StageValues, each: bool) -> list[tuple[Array, StageValues]]:
    """Where to take Jacobians, with the stages that each one serves."""
    count = at.times.size
    if each:
        return [(factors, at.only(stage)) for stage, factors in enumerate(np.eye(count))]
    return [(np.ones(count), at.only(count // 2))]


def tested(patches: list[Patch], values: Iterator[Array], shape: tuple[int, ...]) -> Array:
    """∫ f φ at each stage, from f on each patch as (stages, cells, points)."""
    total = np.zeros(shape)
    for patch, f in zip(patches, values, strict=True):
        dofs, shares = patch.dofs.ravel(order="C"), (f * patch.weights) @ patch.basis
        for row, share in zip(total, shares, strict=True):
            np.add.at(row, dofs, share.ravel())
    return total
