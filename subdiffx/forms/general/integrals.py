"""The integrals that make up the weak form, with their Jacobians.

    LinearIntegral      g(t) A u, for a matrix A that is assembled once
    PointwiseIntegral   ∫ f(x, t, u) φ, with the Jacobian ∫ ∂f/∂u φⱼ φᵢ
    FluxIntegral        ∫ q(x, t, u, ∇u)·∇φ, with the Jacobian ∫ (∂q/∂∇u ∇φⱼ + ∂q/∂u φⱼ)·∇φᵢ

`values` gives this rank's part of the integral at several times, as (times, local nodes).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from subdiffx.expressions.bounds import Interval
from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import UNKNOWN, ZERO, Node, Values, evaluate
from subdiffx.forms.general.analysis import is_polynomial, is_steep
from subdiffx.forms.general.assembly import Assembler, FormKind, PatchEntries
from subdiffx.forms.general.layout import LocalMatrix
from subdiffx.forms.general.leaves import remembering
from subdiffx.forms.general.poles import denominators, has_pole
from subdiffx.forms.quadrature import Patch
from subdiffx.forms.values import NOT_FINITE, require
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError, shown
from subdiffx.runtime.parallel import agreed

GRADIENT = ("∇x", "∇y", "∇z")  # the variables of a flux

# From the variables on one patch, each component of an integrand there, as (rows, cells, points).
type OnPatch = Callable[[dict[str, Any]], list[Array]]


class OutOfRange(SolveError):
    """A formula has no value at this solution. A shorter step may avoid that."""


@dataclass(frozen=True)
class Secants:
    """Where the slope of a root uⁿ is not its tangent, which would throw Newton's method across u = 0.

    For each species: up to |u| = `within`, the slope is that of the secant through 0. Below `least` it
    is the secant's at `least`, and so finite. This changes the iteration, and not its answer.
    """

    within: Array
    least: Array


@dataclass(frozen=True)
class StageValues:
    """The solution at some `times`. `values` is (times, species, local nodes)."""

    names: Sequence[str]
    times: Array
    values: Array
    secants: Secants | None = None

    def only(self, stage: int) -> "StageValues":
        return replace(self, times=self.times[[stage]], values=self.values[[stage]])

    def variables(self, patch: Patch, species: frozenset[str]) -> dict[str, Any]:
        """x, t and these species at the patch's points, which broadcast to (times, cells, points)."""
        used = ((k, name) for k, name in enumerate(self.names) if name in species)
        found = {UNKNOWN + name: patch.interpolated(self.values[:, k]) for k, name in used}
        return {**patch.variables(t=self.times[:, None, None]), **found}


@dataclass(frozen=True)
class JacobianBlock:
    """The derivative by the species `column` is `matrix` times one of the `factors` at each stage."""

    factors: Array
    column: int
    matrix: LocalMatrix


@dataclass(frozen=True)
class LinearIntegral:
    """A matrix times a function of time, which acts on the species `column`."""

    datum: Datum
    column: int
    matrix: LocalMatrix
    factor: Node
    crosses: tuple[bool, ...] = ()  # marks the reported fluxes that it is part of

    @property
    def balanced(self) -> bool:
        """Whether it only moves things about, so that its sum over all nodes is 0."""
        return self.matrix.balanced

    def values(self, at: StageValues) -> Array:
        product = self.matrix(at.values[:, self.column])
        product *= factors_at(self.datum, self.factor, at.times)[:, None]
        return product

    def jacobian(self, at: StageValues, each_stage: bool) -> list[JacobianBlock]:
        return [JacobianBlock(factors_at(self.datum, self.factor, at.times), self.column, self.matrix)]


class Integrand:
    """The components of a formula in place, time and unknowns, with their values and derivatives.

    If the patches are `kept`, the steady parts of the formula are evaluated only once on each. If `safe`
    gives values of some species, the formula has no value where a pole lies between those and the solution.

    Attributes:
        polynomial: Whether it is one in the unknowns, within their ranges.
        steep: Whether it has a root of an unknown, with an infinite slope at 0.
    """

    def __init__(
        self,
        datum: Datum,
        nodes: list[Node],
        *,
        kept: bool = True,
        safe: Mapping[str, Interval] | None = None,
    ) -> None:
        self.datum, self._given = datum, nodes
        self.unknowns = frozenset().union(*(node.unknowns for node in nodes))
        self.steep = any(map(is_steep, nodes))
        self.polynomial = all(map(is_polynomial, nodes))
        self.nodes = [remembering(node) for node in nodes] if kept else nodes
        self._safe = {UNKNOWN + name: ends for name, ends in (safe or {}).items() if name in self.unknowns}
        self._denominators = (
            [d for d in dict.fromkeys(denominators(self.nodes[0])) if d.unknowns] if safe else []
        )
        self._derivatives: dict[str, list[Node]] = {}

    def values(self, variables: dict[str, Any]) -> list[Array]:
        """Each component, as (times, cells, points). All are finite, or this raises an error."""
        found = [np.broadcast_to(_evaluated(node, variables), _shape(variables)) for node in self.nodes]
        for values in found:
            if not -limits.NUMBER_SIZE <= values.min() <= values.max() <= limits.NUMBER_SIZE:
                self.fail(variables, abs(values) <= limits.NUMBER_SIZE, "is not finite", NOT_FINITE)
        if self._denominators:
            self._require_no_pole(variables)
        return found

    def derivatives(self, name: str) -> list[Node]:
        """Those of the components by one variable."""
        if name not in self._derivatives:
            self._derivatives[name] = [remembering(derivative(node, name)) for node in self._given]
        return self._derivatives[name]

    def slopes(self, variables: dict[str, Any], at: StageValues, column: int) -> list[Array]:
        """The derivatives by a species, shaped like `values`. Where they are not finite they are 0."""
        name = UNKNOWN + at.names[column]
        found = [_evaluated(node, variables) for node in self.derivatives(name)]
        if self.steep and at.secants:
            u, least = variables[name], at.secants.least[column]
            near_zero, far_end = abs(u) <= at.secants.within[column], np.where(abs(u) < least, least, u)
            for k, node in enumerate(self.nodes):
                there, at_zero = (_evaluated(node, variables | {name: value}) for value in (far_end, 0 * u))
                with np.errstate(all="ignore"):
                    found[k] = np.where(near_zero, (there - at_zero) / far_end, found[k])
        finite = (np.where(abs(slope) <= limits.NUMBER_SIZE, slope, 0) for slope in found)
        return [np.broadcast_to(slope, _shape(variables)) for slope in finite]

    def _require_no_pole(self, variables: dict[str, Any]) -> None:
        nearest = {name: np.clip(variables[name], *ends) for name, ends in self._safe.items()}

        def way(shares: Array) -> dict[str, Any]:
            return variables | {name: c + shares * (variables[name] - c) for name, c in nearest.items()}

        for denominator in self._denominators:
            here, there = evaluate(denominator, variables), evaluate(denominator, variables | nearest)
            flips = np.broadcast_to(np.sign(here) * np.sign(there) < 0, _shape(variables))
            if flips.any() and (beyond := has_pole(self.nodes[0], denominator, way, flips)).any():
                self.fail(variables, ~beyond, "is beyond a pole", "")

    def fail(self, variables: dict[str, Any], holds: Mask, fault: str, remedy: str) -> None:
        """Name the first place and time at which `holds` does not.

        That is bad input if the formula has no unknowns, and otherwise `OutOfRange`.
        """
        patch, first = variables["place"], np.unravel_index(np.argmin(holds), holds.shape)
        if not self.datum.node.unknowns:
            when = f", t = {variables['t'].flat[first[0]]:.6g}" if self.datum.node.in_time else ""
            require(self.datum, patch, holds[first[0]], f"it {fault} at {{place}}{when}. {remedy}")
        axes = "xyz"[: patch.mesh.geometry.dim]
        state = [f"{axis} = {x[first[1:]]:.4g}" for axis, x in zip(axes, patch.x, strict=False)]
        state += [f"{name} = {variables[UNKNOWN + name][first]:.4g}" for name in sorted(self.unknowns)]
        raise OutOfRange(f"{self.datum.key} = {shown(self.datum.given)} {fault} at {', '.join(state)}")


class PointwiseIntegral:
    """∫ f(x, t, u) φ, over all cells or over some `patches`. All collective."""

    balanced = False

    def __init__(
        self,
        assembler: Assembler,
        integrand: Integrand,
        patches: list[Patch] | None = None,
        crosses: tuple[bool, ...] = (),
    ) -> None:
        self._assembler, self.integrand, self.crosses = assembler, integrand, crosses
        self._patches = assembler.patches if patches is None else patches
        self._matrix = (
            partial(assembler.on_cells, "mass") if patches is None else partial(assembler.on_patches, patches)
        )

    def values(self, at: StageValues) -> Array:
        return self.of(self.integrand.values, at, at.times.size)

    def of(self, function: OnPatch, at: StageValues, rows: int) -> Array:
        """The same integral of another function of the integrand's variables, as (rows, local nodes)."""
        with agreed(self._assembler.space.comm):
            found = (function(at.variables(patch, self.integrand.unknowns))[0] for patch in self._patches)
            return tested(self._patches, found, (rows, at.values.shape[-1]))

    def jacobian(self, at: StageValues, each_stage: bool) -> list[JacobianBlock]:
        integrand, blocks = self.integrand, []
        served, points = linearisation_points(at, each_stage)
        variables = partial(points.variables, species=integrand.unknowns)
        for column, name in enumerate(at.names):
            if name in integrand.unknowns:
                slopes = _AtAllPoints(
                    self._patches, variables, partial(integrand.slopes, at=points, column=column)
                )
                blocks += [JacobianBlock(f, column, self._matrix(slopes.at(k))) for k, f in enumerate(served)]
        return blocks


class FluxIntegral:
    """∫ q(x, t, u, ∇u) · ∇φ, where ∇u is the gradient of the species `row`. All collective.

    `diffusion` is the kind of form that ∂q/∂∇u makes, or None if q does not depend on the gradient.
    """

    balanced, crosses = True, ()

    def __init__(
        self, assembler: Assembler, integrand: Integrand, row: int, diffusion: FormKind | None
    ) -> None:
        self._assembler, self.integrand, self._row, self._diffusion = assembler, integrand, row, diffusion

    def values(self, at: StageValues) -> Array:
        return self.of(self.integrand.values, at, at.times.size)

    def of(self, function: OnPatch, at: StageValues, rows: int) -> Array:
        """See `PointwiseIntegral.of`. There are no more `rows` than times."""
        gradients = self._assembler.gradients(at.values[:, self._row])
        flux = gradients[:, :rows]  # each patch's gradients are overwritten once they have been used
        with agreed(self._assembler.space.comm):
            for patch in self._assembler.patches:
                flux[:, :, patch.cells] = function(self._variables(at, gradients, patch))
        return self._assembler.tested_with_gradients(flux)

    def jacobian(self, at: StageValues, each_stage: bool) -> list[JacobianBlock]:
        integrand, patches = self.integrand, self._assembler.patches
        served, points = linearisation_points(at, each_stage)
        gradients = self._assembler.gradients(points.values[:, self._row])
        variables = partial(self._variables, points, gradients)
        parts: list[tuple[int, FormKind, OnPatch]] = []
        if self._diffusion:
            parts.append((self._row, self._diffusion, self._diffusivity))
        for column, name in enumerate(at.names):
            if any(node != ZERO for node in integrand.derivatives(UNKNOWN + name)):
                parts.append((column, "drift", partial(integrand.slopes, at=points, column=column)))
        blocks = []
        for column, kind, function in parts:
            coefficient = _AtAllPoints(patches, variables, function)
            for k, factors in enumerate(served):
                blocks.append(
                    JacobianBlock(factors, column, self._assembler.on_cells(kind, coefficient.at(k)))
                )
        return blocks

    def _diffusivity(self, variables: dict[str, Any]) -> list[Array]:
        return [np.broadcast_to(evaluate(node, variables), _shape(variables)) for node in self._by_gradient]

    @cached_property
    def _by_gradient(self) -> list[Node]:
        """∂q/∂∇u: a scalar, or a matrix row by row."""
        by_axis = [self.integrand.derivatives(axis) for axis in GRADIENT[: self._assembler.space.gdim]]
        entries = [entry for row in zip(*by_axis, strict=True) for entry in row]
        return entries if self._diffusion == "anisotropic" else entries[:1]

    def _variables(self, at: StageValues, gradients: Array, patch: Patch) -> dict[str, Any]:
        components = dict(zip(GRADIENT, gradients[:, :, patch.cells], strict=False))
        return at.variables(patch, self.integrand.unknowns) | components


type Integral = LinearIntegral | PointwiseIntegral | FluxIntegral


def factors_at(datum: Datum, node: Node, times: Array) -> Array:
    """The values of a function of time, which is part of `datum`."""
    if node.constant is not None:
        return np.full(times.size, node.constant)
    values = np.broadcast_to(evaluate(node, {"t": times}), times.shape)
    if not (finite := abs(values) <= limits.NUMBER_SIZE).all():
        raise datum.fault(f"it is not finite at t = {times[~finite][0]:.6g}. {NOT_FINITE}")
    return values


def linearisation_points(at: StageValues, each_stage: bool) -> tuple[Array, StageValues]:
    """Where to take Jacobians, at each stage or at the middle one, with a row of 1s for those it serves."""
    count = at.times.size
    return (np.eye(count), at) if each_stage else (np.ones((1, count)), at.only(count // 2))


class _AtAllPoints:
    """A coefficient at all linearisation points. One evaluation for all costs little more than one each."""

    def __init__(
        self, patches: list[Patch], variables: Callable[[Patch], dict[str, Any]], function: OnPatch
    ) -> None:
        self._values = {id(patch): function(variables(patch)) for patch in patches}

    def at(self, point: int) -> PatchEntries:
        return lambda patch: [entry[point] for entry in self._values[id(patch)]]


def tested(patches: list[Patch], values: Iterator[Array], shape: tuple[int, ...]) -> Array:
    """∫ f φ as (rows, local nodes), from f on each patch as (rows, cells, points)."""
    total = np.zeros(shape)
    for patch, f in zip(patches, values, strict=True):
        dofs, shares = patch.dofs.ravel(order="C"), (f * patch.weights) @ patch.basis
        for row, share in zip(total, shares, strict=True):
            np.add.at(row, dofs, share.ravel())
    return total


def _evaluated(node: Node, variables: dict[str, Any]) -> Values:
    """`evaluate`, without the cost of an extension wherever the solution is within its range.

    That is nearly everywhere. So a formula in the unknowns alone is extended only at the other points.
    """
    if node.op != "where":
        return evaluate(node, variables)
    beyond = evaluate(node.args[0], variables) != 1
    if not np.any(beyond):
        return evaluate(node.args[1], variables)
    if not all(name.startswith(UNKNOWN) for name in node.names) or not node.names:
        return evaluate(node, variables)
    values = np.array(np.broadcast_to(evaluate(node.args[1], variables), _shape(variables)), order="C")
    points = np.flatnonzero(np.broadcast_to(beyond, values.shape))
    values.put(
        points, evaluate(node, variables | {name: variables[name].take(points) for name in node.names})
    )
    return values


def _shape(variables: dict[str, Any]) -> tuple[int, ...]:
    return len(variables["t"]), *variables["place"].weights.shape
