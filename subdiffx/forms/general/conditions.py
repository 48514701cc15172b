"""What makes the problem well posed, checked at the start and along the solution.

A requirement on steady data is checked once. One on data that vary in time is checked at some times
beforehand, and at the stages of each step. One that involves the unknowns is checked after each step.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import Node, apply
from subdiffx.forms.general.analysis import radicands, regularised
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.extension import Extension
from subdiffx.forms.general.integrals import Integrand, OutOfRange, StageValues
from subdiffx.forms.quadrature import Patch, Rule
from subdiffx.forms.requirements import NOT_NEGATIVE, ORDER, POSITIVE, Requirement, of_diffusivity
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import shown
from subdiffx.runtime.parallel import agreed, greatest, summed

# Shares of the run at which data are checked beforehand. The offset keeps them off round numbers.
_SOME_TIMES = (np.arange(8) + 0.618) / 8
_GRAZING = 0.05  # of the speed: a computed flow does not follow a wall exactly
# Shares of a radicand's largest value so far, by which its mean over a cell may be negative. Finite
# elements undershoot a jump by up to about a tenth of it, so three times that is no undershoot.
_UNDERSHOOT = 0.3
_NOTABLE = 0.02  # from here on there is a warning. Empirical.
# Undershoots come with overshoots, so they leave the integral over the body above about this share.
_NEGATIVE_TOTAL = 1e-3

_AS_SAMPLED = Requirement(
    NOT_NEGATIVE.holds,
    "is briefly negative",
    "The solver had taken it for never negative. Cut it off at 0, or write a callable as an expression.",
)
_MONOTONE = Requirement(NOT_NEGATIVE.holds, "makes capacity · u fall as u rises", "")


@dataclass(frozen=True)
class _Condition:
    """A requirement on a formula, and the patches on which it is checked again at each step."""

    formula: Integrand
    patches: list[Patch]
    requirement: Requirement

    def check(self, variables: dict[str, Any]) -> None:
        holds = self.requirement.holds(*self.formula.values(variables))
        if not holds.all():
            self.formula.fail(variables, holds, self.requirement.fault, self.requirement.remedy)


@dataclass
class _Radicand:
    """Something that must not be negative, and is taken as 0 where it is so by a little."""

    formula: Integrand
    patches: list[Patch]
    fault: str
    largest: float = 0.0  # its greatest value so far
    largest_total: float = 0.0  # and its greatest integral


class WellPosedness:
    """What is steady is checked as it is added. All collective."""

    def __init__(self, assembler: Assembler, end: float, extension: Extension) -> None:
        self._assembler, self._comm = assembler, assembler.space.comm
        self._end, self._extension = end, extension
        self._in_time: list[_Condition] = []
        self._in_state: list[_Condition] = []
        self._radicands: list[_Radicand] = []

    def on_storage(self, terms: list[tuple[Datum, Datum]], u: Node) -> None:
        """The capacity and the order of each term. Only the first term has to store something everywhere."""
        for index, (capacity, order) in enumerate(terms):
            self._add(order, [order.node], ORDER)
            if capacity.node.unknowns:
                self.on_roots(capacity, None)
                content = self._extension.store(capacity.node, u)
                self._add(capacity, [derivative(content, u.value)], _MONOTONE)
            else:
                self._add(capacity, [capacity.node], NOT_NEGATIVE if index else POSITIVE)

    def on_diffusivity(self, entries: list[Datum], may_vanish: bool) -> None:
        """A scalar, or the entries of a matrix. One that depends on t or u may always vanish."""
        datum = entries[0]
        nodes = [regularised(entry.node) for entry in entries]
        may_vanish |= any(node.in_time or node.unknowns for node in nodes)
        for entry in entries:
            self.on_roots(entry, None)
        if len(nodes) == 1 and nodes[0].unknowns:
            self._radicands.append(_Radicand(Integrand(datum, nodes), self._assembler.patches, "is negative"))
            return
        for requirement in of_diffusivity(len(nodes), may_vanish):
            self._add(datum, nodes, requirement)

    def on_transfer(self, transfer: Datum, rule: Rule) -> None:
        if not transfer.node.unknowns:
            self._add(transfer, [transfer.node], NOT_NEGATIVE, rule)

    def on_sampled(self, datum: Datum, rule: Rule) -> None:
        """Data on whose sampled sign a proved range rests."""
        self._add(datum, [datum.node], _AS_SAMPLED, rule)

    def on_outflow(self, leaving: Datum, velocity: list[Datum], rule: Rule) -> None:
        """`leaving` is velocity · n, which must not be negative on an outflow."""

        def holds(outward: Array, *components: Array) -> Mask:
            speed = np.sqrt(sum(component**2 for component in components))  # (times, facets, points)
            return np.asarray(outward >= -_GRAZING * np.max(speed, axis=(1, 2), keepdims=True) - 1e-12)

        nodes = [regularised(node) for node in (leaving.node, *(entry.node for entry in velocity))]
        remedy = "Where the flow enters, give a value or a flux."
        self._add(leaving, nodes, Requirement(holds, "has the flow entering", remedy), rule)

    def on_roots(self, datum: Datum, rule: Rule | None) -> None:
        """Watch what stands under a fractional power, where a rule has points or else in all cells."""
        for base in radicands(self._extension.coefficient(datum.node)):
            fault = "takes a fractional power of something negative"
            self._radicands.append(
                _Radicand(Integrand(datum, [regularised(base)]), self._patches(rule), fault)
            )

    def before(self, times: Array) -> None:
        """Check what varies in time alone, at the stages of a step."""
        for condition in self._in_time:
            self._check(condition, StageValues((), times, np.zeros(0)), condition.patches)

    def after(self, at: StageValues, unresolved: Collection[str] = ()) -> list[str]:
        """Check the solution at the end of a step. Returns warnings, which hold if that time is reported.

        The `unresolved` species are still so small that their errors may give them either sign.
        """
        for condition in self._in_state:
            self._check(condition, at, condition.patches)
        watched = (r for r in self._radicands if r.formula.unknowns.isdisjoint(unresolved))
        return [note for radicand in watched if (note := self._watch(radicand, at))]

    def state(self) -> Array:
        """Each radicand's greatest value and greatest integral so far, in turn."""
        return np.array([[r.largest, r.largest_total] for r in self._radicands]).ravel()

    def restore(self, state: Array) -> None:
        for radicand, pair in zip(self._radicands, state.reshape(-1, 2).tolist(), strict=True):
            radicand.largest, radicand.largest_total = pair

    def _add(
        self, datum: Datum, nodes: list[Node], requirement: Requirement, rule: Rule | None = None
    ) -> None:
        """Require something of `nodes`, which come from `datum`, on a rule or else in all cells."""
        whole = apply("add", *nodes)  # only to tell what they depend on
        changes = whole.in_time or bool(whole.unknowns)
        formula = Integrand(replace(datum, node=whole), nodes, kept=changes)
        patches: Iterable[Patch] = rule.patches() if rule else self._assembler.each_patch()
        if not (whole.in_space or whole.unknowns):  # one cell stands for all
            patches = [patch.rows(patch.cells == patch.cells[0]) for patch in islice(patches, 1)]
        elif changes:
            patches = self._patches(rule)
        condition = _Condition(formula, list(patches) if changes else [], requirement)
        if whole.unknowns:
            self._in_state.append(condition)
            return
        times = self._end * (_SOME_TIMES if whole.in_time else _SOME_TIMES[:1])
        self._check(condition, StageValues((), times, np.zeros(0)), patches)
        if whole.in_time:
            self._in_time.append(condition)

    def _patches(self, rule: Rule | None) -> list[Patch]:
        return self._assembler.patches if rule is None else list(rule.patches())

    def _check(self, condition: _Condition, at: StageValues, patches: Iterable[Patch]) -> None:
        with agreed(self._comm):
            for patch in patches:
                condition.check(at.variables(patch, condition.formula.unknowns))

    def _watch(self, radicand: _Radicand, at: StageValues) -> str | None:
        """A warning if it is notably negative, and `OutOfRange` if by more than an undershoot."""
        formula = radicand.formula
        highest = deficit = total = 0.0  # the deficit is minus the lowest mean over a cell
        with agreed(self._comm):
            for patch in radicand.patches:
                values = formula.values(at.variables(patch, formula.unknowns))[0][0]  # (cells, points)
                amounts = (values * patch.weights).sum(axis=1)
                means = amounts / patch.weights.sum(axis=1)
                highest = max(highest, values.max())
                deficit = max(deficit, -means.min())
                total += amounts.sum()
        highest, deficit = greatest(self._comm, np.array([highest, deficit]))
        (total,) = summed(self._comm, np.array([total]))
        radicand.largest = max(radicand.largest, highest)
        radicand.largest_total = max(radicand.largest_total, total)
        what = f"{formula.datum.key} = {shown(formula.datum.given)} {radicand.fault}"
        if total < -_NEGATIVE_TOTAL * radicand.largest_total or deficit > _UNDERSHOOT * radicand.largest:
            raise OutOfRange(f"{what}: {-deficit:.3g}")
        if deficit > _NOTABLE * radicand.largest:
            return (
                f"{what} in places, down to {-deficit:.2g} at t = {at.times[0]:.4g}, and takes it as 0 "
                "there. If a finer mesh does not end that, the solution has left the formula's range."
            )
        return None
