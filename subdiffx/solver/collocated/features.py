"""What a formula does between the stages of a step.

Collocation sees a rate f(u) only at its stages. A switch, a kink, a window, a table or a steep function
may act between them, unseen by every estimate that samples the same places. So at each quadrature point
f is bounded over the values that u sweeps, by interval arithmetic. Where it may have a feature there, it
is integrated along the step's polynomial by adaptive quadrature. Then

    missed = ∫₀¹ f(u(τ)) dτ − Σᵢ wᵢ f(u(cᵢ)),    for Radau's points cᵢ and weights wᵢ,

is the part of the defect's mean that the stages do not show. A step across a pole is refused.

After a jump, u may change all the way before the first stage, as a fast reaction does. What is linear
follows such a layer rightly. A nonlinear term does not, so there c₁ (f(u(0)) − f(u(c₁))) is missed too.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi

from subdiffx.expressions.bounds import Box, Interval, bounds, enclose, magnitude
from subdiffx.expressions.tree import JUMPS, Node, Values, evaluate, substituted, variable
from subdiffx.forms.general.analysis import EXTENDED, does_with_u, is_polynomial_operation
from subdiffx.forms.general.integrals import GRADIENT, Integrand, LinearIntegral, OutOfRange, StageValues
from subdiffx.forms.general.poles import denominators, has_pole
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.errors import shown
from subdiffx.solver.temporal.radau import Lagrange, Radau

# A step is cut into pieces, and each piece with a feature again, down to 5e-7 of the step.
_PIECES, _MOST_CUTS = 8, 7
_MOST_PIECES = 200_000  # at once, which limits the memory
# Lobatto's rule on each piece. It includes the ends, and is exact up to the degree 9.
_LOBATTO = Lagrange((np.r_[-1, roots_jacobi(4, 1, 1)[0], 1] + 1) / 2)
_JUMP_ERROR = 0.3  # its largest weight, and so the most that it makes of a jump
_BULGE = 0.1  # of its range, by which a polynomial that a step resolves may pass its values at the stages
_NEGLIGIBLE = 1e-4  # of the local tolerance, times the largest rate on the patch

_SATURATING = ("tanh", "atan", "asinh", "erf", "erfc")


class Features:
    """Those of all rates and fluxes that are not linear in the unknowns. Collective."""

    def __init__(self, form: WeakForm) -> None:
        self._form = form
        self._nonlinear = [
            (row, integral)
            for row, species in enumerate(form.species)
            for integral in species.forces
            if form.nonlinear and not isinstance(integral, LinearIntegral)
        ]
        self._with_features = [
            (
                row,
                integral,
                [
                    _SweptFormula(integral.integrand, node, form.names[row])
                    for node in integral.integrand.nodes
                ],
            )
            for row, integral in self._nonlinear
            if not integral.integrand.polynomial
        ]

    def missed(
        self, start: Array, stages: StageValues, rule: Radau, fresh: bool, tolerance: float
    ) -> Array | None:
        """The missed part of F, as (species, owned nodes), or None. Raises `OutOfRange` at a pole.

        `start` is the solution at the start of the step, on the owned nodes.
        """
        form = self._form
        if not (self._nonlinear if fresh else self._with_features):
            return None
        values = np.concatenate([form.layout.ghosted(start[None]), stages.values])
        at = StageValues(form.names, np.append(stages.times[0], stages.times), values)
        local = np.zeros(values.shape[1:])
        for row, integral, components in self._with_features:
            local[row] += integral.of(partial(_missed, components, rule, tolerance), at, 1)[0]
        first_gap = StageValues(form.names, at.times[:2], values[:2])
        for row, integral in self._nonlinear if fresh else ():
            with suppress(OutOfRange):  # data such as u = 0 under a logarithm, which are left at once
                before, after = integral.values(first_gap)
                local[row] += rule.points[0] * (before - after)
        return form.layout.owned(local) if form.comm.allreduce(bool(local.any()), MPI.LOR) else None


def _missed(
    components: list["_SweptFormula"], rule: Radau, tolerance: float, variables: dict[str, Any]
) -> list[Array]:
    return [component.missed(variables, rule, tolerance) for component in components]


class _SweptFormula:
    """One component of an integrand, as a function of `inputs` that are polynomials on the step.

    The inputs are the unknowns, their gradients, and its largest parts that hold neither. It is in the
    equation of `species`.
    """

    def __init__(self, integrand: Integrand, node: Node, species: str) -> None:
        self._datum = integrand.datum
        self._jumps = does_with_u(self._datum.node, JUMPS, species)
        self._inputs: dict[str, Node] = {}
        names: dict[Node, str] = {}

        def as_input(part: Node) -> Node | None:
            holds_solution = part.unknowns or not part.names.isdisjoint(GRADIENT)
            if not part.names or (holds_solution and part.op != "variable"):
                return None
            name = names.setdefault(part, f"input {len(names)}")
            self._inputs[name] = part
            return variable(name)

        self._node = substituted(node, as_input)

    def missed(self, variables: dict[str, Any], rule: Radau, tolerance: float) -> Array:
        """As (1, cells, points), from the variables at the step's start and stages."""
        shape = variables["place"].weights.shape
        samples = {name: _sampled(part, variables, rule) for name, part in self._inputs.items()}
        box = {name: _hull(values, _BULGE) for name, values in samples.items()}
        node = self._node
        if node.value is EXTENDED:  # its last branch holds everywhere, and its first costs less
            node = node.args[1] if np.all(bounds(node.args[0], box)[0] > 0) else node.args[2]
        (low, high), rough = inspected(node, box)
        missed = np.zeros(shape[0] * shape[1])
        if not np.any(rough):
            return missed.reshape(1, *shape)

        at_start, at_stages = np.split(_finite(evaluate(node, samples), (1 + rule.degree, missed.size)), [1])
        negligible = _NEGLIGIBLE * tolerance * abs(at_stages).max()
        points = np.flatnonzero(np.broadcast_to(rough & (high - low > negligible), missed.shape))
        paths = _Paths({name: values[:, points] for name, values in samples.items()}, rule)
        if not np.isfinite(high - low).all() and _crosses_pole(node, paths):
            raise OutOfRange(f"{self._datum.key} = {shown(self._datum.given)} has a pole on the way")
        sampled_mean = rule.stages.means @ at_stages[:, points]
        missed[points] = _quadrature_error(node, paths, sampled_mean, negligible)
        # At a low order, a jump that hastens u can pull all stages across, wherever in the step it is due.
        for jump in (part for part in node.walk() if self._jumps and part.op in JUMPS):
            sides = np.broadcast_to(evaluate(jump, samples), (1 + rule.degree, missed.size))
            missed = np.where(sides[0] != sides[1], at_start[0] - at_stages[0], missed)
        return missed.reshape(1, *shape)


class _Paths:
    """The inputs at some points, as polynomials on the step. Those with one sample are constant."""

    def __init__(self, samples: dict[str, Array], rule: Radau) -> None:
        self.samples, self.nodes = samples, rule.whole.nodes
        self._coefficients = {
            name: rule.whole.coefficients @ (values - values[0]) if len(values) > 1 else 0 * values
            for name, values in samples.items()
        }

    def __call__(self, points: Indices, fractions: Array) -> dict[str, Array]:
        """At `fractions` of the step, whose last axis goes with the `points`."""
        return {
            name: self.samples[name][0, points]
            + legendre.legval(2 * fractions - 1, c[:, points], tensor=False)
            for name, c in self._coefficients.items()
        }

    def within_gaps(self, points: Indices, gaps: Indices, shares: Array) -> dict[str, Array]:
        """At these shares of the way from one sample to the next."""
        return self(points, self.nodes[gaps] + shares * np.diff(self.nodes)[gaps])


def _quadrature_error(node: Node, paths: _Paths, sampled_mean: Array, negligible: float) -> Array:
    """The mean of a formula along each path less `sampled_mean`, to about a tenth of that difference.

    What the bounds still leave open at the end is added to its size.
    """
    count = sampled_mean.size
    error = -sampled_mean
    points, starts, width = np.arange(count), np.zeros(count), 1.0
    for cuts in range(1, _MOST_CUTS + 1):
        width /= _PIECES
        points, starts = points.repeat(_PIECES), (starts[:, None] + width * np.arange(_PIECES)).ravel()
        fractions = starts + width * _LOBATTO.nodes[:, None]
        inputs = paths(points, fractions)
        values = _finite(evaluate(node, inputs), fractions.shape)
        integrals = width * (_LOBATTO.means @ values)
        error += np.bincount(points, integrals, count)

        (low, high), rough = inspected(node, {name: _hull(some, 0) for name, some in inputs.items()})
        with np.errstate(invalid="ignore"):
            unseen = width * (high - low - np.ptp(values, axis=0))
        chords = values[0] + _LOBATTO.nodes[:, None] * (values[-1] - values[0])
        doubt = unseen + _JUMP_ERROR * width * abs(values - chords).max(axis=0)
        again = rough & (doubt > 0.1 * abs(error[points]) + negligible)
        if cuts == _MOST_CUTS or not 0 < _PIECES * again.sum() <= _MOST_PIECES:
            break
        error -= np.bincount(points[again], integrals[again], count)
        points, starts = points[again], starts[again]
    left_open = np.bincount(points[again], _finite(unseen, again.shape)[again], count)
    return np.asarray(error + np.copysign(left_open, error))


def _crosses_pole(node: Node, paths: _Paths) -> bool:
    """Between any two samples on which a denominator has different signs."""
    for denominator in denominators(node):
        signs = np.sign(evaluate(denominator, paths.samples))
        gaps, points = np.nonzero(signs[:-1] * signs[1:] < 0)
        way = partial(paths.within_gaps, points, gaps)
        if gaps.size and has_pole(node, denominator, way, np.ones(gaps.size, dtype=bool)).any():
            return True
    return False


def inspected(node: Node, box: Box) -> tuple[Interval, Mask]:
    """The bounds of a formula on some boxes, and whether any of its operations is rough on each."""
    known: dict[int, Interval] = {}
    rough: Mask = np.zeros((), dtype=bool)

    def of(part: Node) -> Interval:
        nonlocal rough
        if id(part) not in known:
            known[id(part)] = enclose(part, box, of)
            if part.names and not is_polynomial_operation(part):
                rough = rough | _is_rough(part, of)
        return known[id(part)]

    with np.errstate(all="ignore"):
        return of(node), rough


def _is_rough(node: Node, of: Callable[[Node], Interval]) -> Values:
    """Whether an operation may switch, or changes so much that a few samples would not describe it."""
    low, high = of(node)
    least, largest = of(node.args[0])
    distance = np.maximum(least, -largest)  # of its argument from 0
    match node.op:
        case "where" | "and" | "or" | "not":  # their comparisons tell
            return False
        case "<" | "<=" | "==" | "floor":
            return low != high
        case "abs":
            return distance < 0
        case "min" | "max":
            return (least < of(node.args[1])[1]) & (of(node.args[1])[0] < largest)
        case "table":
            return node.value.piece(least) != node.value.piece(largest)
        case "inv" | "log":  # the singularity at 0 is nearer than the interval is long
            return largest - least > distance
        case "pow":
            return (largest - least > distance) | (high - low > magnitude((low, high)) * (1 - 1 / np.e))
        case op if op in _SATURATING:  # they turn within a unit of 0, and are ever flatter beyond
            return largest - least > np.maximum(1, distance / 4)
    return (largest - least > 1) & (high > low)  # exponentials and waves change over a unit


def _sampled(part: Node, variables: dict[str, Any], rule: Radau) -> Array:
    """An input at the start and the stages as (samples, all points), or once if it is steady.

    Data may jump or be infinite at the start of a step, so there they are extrapolated from the stages.
    """
    shape = variables["place"].weights.shape
    values = evaluate(part, variables)
    rows = len(values) if np.ndim(values) == 3 else 1
    values = np.broadcast_to(values, (rows, *shape)).reshape(rows, -1)
    return np.vstack([rule.stages(np.zeros(1)) @ values[1:], values[1:]]) if part.in_time else values


def _hull(samples: Array, margin: float) -> Interval:
    """The range of some rows, wider on both sides by a share of itself."""
    low, high = samples.min(axis=0), samples.max(axis=0)
    return low - margin * (high - low), high + margin * (high - low)


def _finite(values: Values, shape: tuple[int, ...]) -> Array:
    """Where a formula has no value between the stages, its whole rate there counts as missed."""
    return np.broadcast_to(np.where(np.isfinite(values), values, 0), shape)
