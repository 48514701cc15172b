"""Turning each term of an equation into integrals, with matrices for all that is linear."""

from collections.abc import Iterator, Sequence
from functools import partial
from math import isqrt

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.separation import factored
from subdiffx.expressions.tree import ONE, ZERO, Node, Values, apply, unknown, variable
from subdiffx.forms.general.analysis import regularised, split
from subdiffx.forms.general.assembly import Assembler, FormKind
from subdiffx.forms.general.extension import Extension
from subdiffx.forms.general.integrals import (
    GRADIENT,
    FluxIntegral,
    Integral,
    Integrand,
    LinearIntegral,
    PointwiseIntegral,
)
from subdiffx.forms.general.layout import Conductances, LocalMatrix
from subdiffx.forms.quadrature import Patch, Rule
from subdiffx.forms.values import finite_values
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array

# Where the nodes' rates Kᵢᵢ/Mᵢᵢ span more than this, be it through D or through the cells' sizes, diffusion
# acts on differences. Below it the plain product, which is faster, loses at most three digits.
_RATE_SPAN = 1e3


class TermBuilder:
    """The integrals in the equation of the species `row`. All collective.

    Attributes:
        contrast: The ratio of the largest to the least positive mean of the diffusivity over a cell.
    """

    def __init__(
        self, assembler: Assembler, names: Sequence[str], row: int, extension: Extension | None = None
    ) -> None:
        self._assembler, self._names, self._row = assembler, list(names), row
        self.extension = extension or Extension({})
        self.u = unknown(names[row])
        self.contrast = 1.0

    def pointwise(
        self, datum: Datum, node: Node, rule: Rule | None = None, crosses: tuple[bool, ...] = ()
    ) -> list[Integral]:
        """What depends on the unknowns in ∫ node φ, over all cells or by a `rule`, for a rate."""
        _, linear, rest = split(node)
        if rule is None:  # linear terms on walls are transfers and outflows, which never drive u away
            for name in [name for name in linear if self.extension.levels_off(name)]:
                rest = apply("add", rest, apply("mul", linear.pop(name), unknown(name)))
        return self._integrals(datum, linear, self.extension.rate(rest), rule, crosses)

    def _integrals(
        self,
        datum: Datum,
        linear: dict[str, Node],
        rest: Node,
        rule: Rule | None = None,
        crosses: tuple[bool, ...] = (),
    ) -> list[Integral]:
        """∫ (Σ factor · species + rest) φ. Separable factors become matrices."""
        patches = None if rule is None else list(rule.patches())
        found: list[Integral] = []
        for name, factor in linear.items():
            if (parts := factored(factor)) is None:
                rest = apply("add", rest, apply("mul", factor, unknown(name)))
                continue
            values = partial(_values, datum, [parts[0]])
            if patches is not None:
                matrix = self._assembler.on_patches(patches, values)
            else:
                matrix = self._assembler.mass if parts[0] == ONE else self._assembler.on_cells("mass", values)
            found.append(LinearIntegral(datum, self._names.index(name), matrix, parts[1], crosses))
        if rest != ZERO:
            found.append(
                PointwiseIntegral(self._assembler, Integrand(datum, [regularised(rest)]), patches, crosses)
            )
        return found

    def stored(self, capacity: Datum, node: Node) -> list[Integral]:
        """∫ node u φ, for a part of the capacity."""
        if not node.unknowns:
            return self._integrals(capacity, split(apply("mul", node, self.u))[1], ZERO)
        return [PointwiseIntegral(self._assembler, self.content(capacity, node))]

    def content(self, capacity: Datum, node: Node) -> Integrand:
        return Integrand(capacity, [self.extension.store(node, self.u)], safe=self.extension.unproved)

    def diffusion(self, entries: list[Datum]) -> Iterator[Integral]:
        """∫ D∇u · ∇φ, for a scalar or for the entries of a matrix."""
        datum, gdim = entries[0], self._assembler.space.gdim
        kind: FormKind = "diffusion" if len(entries) == 1 else "anisotropic"
        nodes = [entry.node for entry in entries]
        if (linear := self._linear(datum, kind, nodes)) is not None:
            yield from linear
            return
        slopes, nodes = [variable(axis) for axis in GRADIENT[:gdim]], [regularised(node) for node in nodes]
        if kind == "diffusion":
            D = apply("max", nodes[0], ZERO) if nodes[0].unknowns else nodes[0]  # for undershoots
            flux = [apply("mul", D, slope) for slope in slopes]
        else:
            rows = (nodes[first : first + gdim] for first in range(0, len(nodes), gdim))
            flux = [apply("add", *map(partial(apply, "mul"), row, slopes)) for row in rows]
        yield FluxIntegral(self._assembler, Integrand(datum, flux), self._row, kind)

    def advection(self, velocity: list[Datum]) -> Iterator[Integral]:
        """−∫ u velocity · ∇φ."""
        datum, nodes = velocity[0], [apply("neg", entry.node) for entry in velocity]
        if (linear := self._linear(datum, "drift", nodes)) is not None:
            yield from linear
        else:
            flux = [apply("mul", regularised(node), self.u) for node in nodes]
            yield FluxIntegral(self._assembler, Integrand(datum, flux), self._row, None)

    def film(self, transfer: Datum, rule: Rule) -> list[Integral]:
        """∫ transfer [u] [φ] ds, by a rule from `Space.on_film`. Like diffusion, it only moves amounts."""
        patches = list(rule.patches())
        if (parts := factored(transfer.node)) is None:
            flux = Integrand(transfer, [apply("mul", transfer.node, self.u)])
            return [PointwiseIntegral(self._assembler, flux, patches)]
        matrix = self._assembler.on_patches(patches, partial(_values, transfer, [parts[0]]))
        return [LinearIntegral(transfer, self._row, Conductances(matrix.entries), parts[1])]

    def joined(self, transport: list[Integral]) -> list[Integral]:
        """Steady diffusion and advection as one matrix, which halves the cost of their products."""
        steady = [
            part
            for part in transport
            if isinstance(part, LinearIntegral)
            and type(part.matrix) is LocalMatrix
            and part.factor.constant is not None
        ]
        if len(steady) < max(len(transport), 2):
            return transport
        data = np.sum([part.factor.value * part.matrix.entries.data for part in steady], axis=0)
        matrix = LocalMatrix(self._assembler.filled(data), balanced=True, symmetric=False)
        return [LinearIntegral(steady[0].datum, self._row, matrix, ONE)]

    def _linear(self, datum: Datum, kind: FormKind, nodes: list[Node]) -> list[LinearIntegral] | None:
        """A matrix for each function of time among the entries, if they are all products."""
        groups: dict[Node, list[Node]] = {}
        for place, node in enumerate(nodes):
            parts = factored(node) if node.in_time or node.unknowns else (node, ONE)
            if parts is None:
                return None
            if node != ZERO:
                groups.setdefault(parts[1], [ZERO] * len(nodes))[place] = parts[0]
        return [
            LinearIntegral(datum, self._row, self._matrix(datum, kind, e), time) for time, e in groups.items()
        ]

    def _matrix(self, datum: Datum, kind: FormKind, entries: list[Node]) -> LocalMatrix:
        constants = [entry.constant for entry in entries if entry.constant is not None]
        if len(constants) == len(entries) and np.all(np.abs(constants) <= limits.NUMBER_SIZE):
            return self._assembler.uniform(kind, constants)
        if kind == "drift" or not any(entry.in_space for entry in entries):
            return self._assembler.on_cells(kind, partial(_values, datum, entries))
        traces = [np.zeros(0)]  # the mean of D's trace over each cell

        def diffusivity(patch: Patch) -> list[Values]:
            values = _values(datum, entries, patch)
            trace = sum(values[:: isqrt(len(values)) + 1])
            traces.append((trace * patch.weights).sum(axis=1) / patch.weights.sum(axis=1))
            return values

        matrix = self._assembler.on_cells(kind, diffusivity)
        comm = self._assembler.space.comm
        self.contrast = max(self.contrast, _span(comm, np.concatenate(traces)))
        rates = matrix.diagonal / np.maximum(self._assembler.mass.diagonal, 1e-300)
        return Conductances(matrix.entries) if _span(comm, rates) > _RATE_SPAN else matrix


def _span(comm: MPI.Comm, values: Array) -> float:
    """The ratio of the largest size to the least that is not 0, over all ranks."""
    sizes = abs(values)
    least = comm.allreduce(sizes[sizes > 0].min(initial=np.inf), MPI.MIN)
    return float(comm.allreduce(sizes.max(initial=0), MPI.MAX) / least)


def _values(datum: Datum, nodes: list[Node], patch: Patch) -> list[Values]:
    return [finite_values(datum, node, patch) for node in nodes]
