"""What makes the problem well posed, checked at the start and along the solution."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import Node, apply
from subdiffx.forms.general.analysis import radicands, regularised
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.integrals import Integrand, OutOfRange, StageValues
from subdiffx.forms.quadrature import Patch, Rule
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import shown
from subdiffx.runtime.parallel import agreed, summed

_SOME_TIMES = (np.arange(8) + 0.618) / 8
_GRAZING = 0.05  # of the speed: a computed flow does not follow a wall exactly
# In a cell, finite elements undershoot a jump by up to about a tenth of it.
_UNDERSHOOT, _NOTABLE = 0.3, 0.02


@dataclass(frozen=True)
class _Condition:
    formula: Integrand
    patches: list[Patch]
    holds: Callable[..., Mask]
    fault: str
    remedy: str

    def check(self, variables: dict[str, Any]) -> None:
        if not (holds := self.holds(*self.formula.values(variables))).all():
            self.formula.fail(variables, holds, self.fault, self.remedy)


@dataclass
class _Radicand:
    """Something that must not be negative, and is taken as 0 where it is so by a little."""

    formula: Integrand
    patches: list[Patch]
    fault: str
    largest: float = 0.0
    largest_total: float = 0.0


class WellPosedness:
    """What is steady is checked as it is added. All collective."""

    def __init__(self, assembler: Assembler, names: Sequence[str], end: float) -> None:
        self._assembler, self._names, self._end, self._comm = assembler, names, end, assembler.space.comm
        self._in_time: list[_Condition] = []
        self._in_state: list[_Condition] = []
        self._radicands: list[_Radicand] = []

    def on_storage(self, terms: list[tuple[Datum, Datum]], builder: TermBuilder) -> None:
        """The capacity and the order of each term. Only the first term has to store something everywhere."""
        for index, (capacity, order) in enumerate(terms):
            remedy = "Give an order above 0 and at most 1 everywhere."
            self._add(order, [order.node], lambda a: (a > 0) & (a <= 1), "is out of range", remedy)
            if capacity.node.unknowns:
                self.on_roots(capacity, None)
                content = apply("mul", regularised(capacity.node, times_unknown=True), builder.u)
                slope = derivative(content, builder.u.value)
                self._add(capacity, [slope], lambda c: c >= 0, "makes capacity · u fall as u rises", "")
            elif index:
                self._add(
                    capacity, [capacity.node], lambda c: c >= 0, "is negative", "Make it zero or positive."
                )
            else:
                self._add(capacity, [capacity.node], lambda c: c > 0, "is not positive", "Make it positive.")

    def on_diffusivity(self, entries: list[Datum], may_vanish: bool) -> None:
        datum, nodes = entries[0], [regularised(entry.node) for entry in entries]
        may_vanish |= any(node.in_time or node.unknowns for node in nodes)
        for entry in entries:
            self.on_roots(entry, None)
        if len(nodes) == 1 and nodes[0].unknowns:
            self._radicands.append(_Radicand(Integrand(datum, nodes), self._assembler.patches, "is negative"))
        elif len(nodes) == 1:
            remedy = "Make it positive everywhere."
            self._add(datum, nodes, lambda D: (D >= 0) if may_vanish else (D > 0), "is not positive", remedy)
        else:
            self._add(datum, nodes, _symmetric, "is not symmetric", "Make the entries ij and ji equal.")
            remedy = "Make all its eigenvalues positive."
            self._add(datum, nodes, lambda *D: _definite(D, may_vanish), "is not positive definite", remedy)

    def on_transfer(self, transfer: Datum, rule: Rule) -> None:
        if not transfer.node.unknowns:
            remedy = "Make it zero or positive everywhere."
            self._add(transfer, [transfer.node], lambda k: k >= 0, "is negative", remedy, rule)

    def on_outflow(self, leaving: Datum, velocity: list[Datum], rule: Rule) -> None:
        def holds(outward: Array, *v: Array) -> Mask:
            return np.asarray(outward >= -_GRAZING * speed(v) - 1e-12)

        def speed(v: Sequence[Array]) -> Any:
            return np.sqrt(sum(component**2 for component in v)).max(axis=(1, 2), keepdims=True)

        nodes = [regularised(node) for node in (leaving.node, *(entry.node for entry in velocity))]
        remedy = "Where the flow enters, give a value or a flux."
        self._add(leaving, nodes, holds, "has the flow entering", remedy, rule)

    def on_roots(self, datum: Datum, rule: Rule | None) -> None:
        for base in radicands(datum.node):
            fault = "takes a fractional power of something negative"
            self._radicands.append(
                _Radicand(Integrand(datum, [regularised(base)]), self._patches(rule), fault)
            )

    def before(self, times: Array) -> None:
        """Check what varies in time alone, at the stages of a step."""
        for condition in self._in_time:
            self._check(condition, StageValues((), times, np.zeros(0)), condition.patches)

    def after(self, at: StageValues) -> list[str]:
        """Check the solution at the end of a step. Returns warnings, which hold if that time is reported."""
        for condition in self._in_state:
            self._check(condition, at, condition.patches)
        return [note for radicand in self._radicands if (note := self._watch(radicand, at))]

    def state(self) -> Array:
        return np.array([[r.largest, r.largest_total] for r in self._radicands]).ravel()

    def restore(self, state: Array) -> None:
        for radicand, pair in zip(self._radicands, state.reshape(-1, 2).tolist(), strict=True):
            radicand.largest, radicand.largest_total = pair

    def _add(
        self,
        datum: Datum,
        nodes: list[Node],
        holds: Callable[..., Mask],
        fault: str,
        remedy: str,
        rule: Rule | None = None,
    ) -> None:
        whole = apply("add", *nodes)
        formula = Integrand(replace(datum, node=whole), nodes, kept=whole.in_time or bool(whole.unknowns))
        everywhere = whole.in_space or bool(whole.unknowns)
        patches: Iterable[Patch] = rule.patches() if rule else self._assembler.each_patch()
        if not everywhere:
            patches = [
                patch.rows(patch.cells == patch.cells[0]) for patch, _ in zip(patches, range(1), strict=False)
            ]
        elif whole.in_time or whole.unknowns:
            patches = self._patches(rule)
        condition = _Condition(formula, patches if isinstance(patches, list) else [], holds, fault, remedy)
        if whole.unknowns:
            self._in_state.append(condition)
            return
        times = self._end * (_SOME_TIMES if whole.in_time else _SOME_TIMES[:1])
        self._check(condition, StageValues((), times, np.zeros(0)), patches)
        self._in_time += [condition] if whole.in_time else []

    def _patches(self, rule: Rule | None) -> list[Patch]:
        return self._assembler.patches if rule is None else list(rule.patches())

    def _check(self, condition: _Condition, at: StageValues, patches: Iterable[Patch]) -> None:
        with agreed(self._comm):
            for patch in patches:
                condition.check(at.variables(patch, condition.formula.unknowns))

    def _watch(self, radicand: _Radicand, at: StageValues) -> str | None:
        formula, extremes, total = radicand.formula, np.zeros(2), np.zeros(1)
        with agreed(self._comm):
            for patch in radicand.patches:
                values = formula.values(at.variables(patch, formula.unknowns))[0][0]
                amounts = (values * patch.weights).sum(axis=1)
                means = amounts / patch.weights.sum(axis=1)
                extremes, total = np.maximum(extremes, [values.max(), -means.min()]), total + amounts.sum()
        self._comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        total = summed(self._comm, total)
        radicand.largest = max(radicand.largest, extremes[0])
        radicand.largest_total = max(radicand.largest_total, total[0])
        what = f"{formula.datum.key} = {shown(formula.datum.given)} {radicand.fault}"
        if total[0] < -1e-3 * radicand.largest_total or extremes[1] > _UNDERSHOOT * radicand.largest:
            raise OutOfRange(f"{what}: {-extremes[1]:.3g}")
        if extremes[1] > _NOTABLE * radicand.largest:
            return (
                f"{what} in places, down to {-extremes[1]:.2g} at t = {at.times[0]:.4g}, and takes it as 0 "
                "there. If a finer mesh does not end that, the solution has left the formula's range."
            )
        return None


def _square(entries: Sequence[Array]) -> Array:
    size = round(len(entries) ** 0.5)
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, size, size)


def _symmetric(*entries: Array) -> Mask:
    D = _square(entries)
    return np.asarray(abs(D - D.swapaxes(-1, -2)).max(axis=(-1, -2)) <= 1e-12 * abs(D).max(axis=(-1, -2)))


def _definite(entries: Sequence[Array], may_vanish: bool) -> Mask:
    eigenvalues = np.linalg.eigvalsh(_square(entries))
    return np.asarray(
        eigenvalues[..., 0] >= -1e-12 * eigenvalues[..., -1] if may_vanish else eigenvalues[..., 0] > 0
    )
