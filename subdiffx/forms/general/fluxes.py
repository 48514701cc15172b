"""The whole inward flux through each reported part of the boundary."""

from dataclasses import replace

import numpy as np

from subdiffx.expressions.tree import ONE, Node, apply, number, substituted
from subdiffx.forms.functionals import Functionals, corner_row
from subdiffx.forms.general.analysis import regularised, with_unknowns
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.leaves import along_normal, field
from subdiffx.forms.general.weak_form import SpeciesForm
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT
from subdiffx.runtime.arrays import Array


class Fluxes:
    """Those of the species `row`, apart from the given loads. All collective.

    Through nodes with a value flows what the weak form leaves over there. See `corner_row` for the
    nodes that two parts share.
    """

    def __init__(
        self, balance: SpeciesForm, functionals: Functionals, builder: TermBuilder, row: int
    ) -> None:
        self._balance, self._row, space = balance, row, balance.space
        self._facets, self._shares = functionals.flux_facets, functionals.fixed_shares
        self._on_facets = [force for force in balance.forces if any(force.crosses)]
        self._cornered = [
            index
            for index, share in enumerate(self._shares)
            if space.comm.allreduce(bool(((share > 1e-9) & (share < 1 - 1e-9)).any()))
        ]
        steady = not any(entry.node.in_time or entry.node.unknowns for entry in balance.diffusivity)
        self._corners = self._corner_rows([entry.node for entry in balance.diffusivity]) if steady else None
        for index in self._cornered if balance.velocity else ():
            held = np.intersect1d(space.fixed_facets, space.domain.exterior_facets())
            leaving = apply("mul", along_normal([entry.node for entry in balance.velocity]), builder.u)
            rest = apply("neg", field(space.function(self._shares[index]).x.array.copy()))
            crosses = tuple(other == index for other in range(len(self._shares)))
            for weight, facets in ((rest, held), (ONE, np.intersect1d(held, self._facets[index]))):
                node = apply("mul", weight, leaving)
                self._on_facets += builder.pointwise(
                    balance.velocity[0], node, space.on_facets(facets), crosses
                )[1]

    def parts(self, at: StageValues, residual: Array) -> Array:
        """This rank's part of each flux at each stage, from the residual at its own nodes."""
        size = self._balance.space.size
        found: Array = residual @ np.reshape(self._shares, (len(self._shares), size)).T
        for integral in self._on_facets:
            found -= np.outer(integral.values(at).sum(axis=1), integral.crosses)
        for stage in range(at.times.size) if self._cornered else ():
            rows = self._corner_rows(self._diffusivity(at, stage)) if self._corners is None else self._corners
            found[stage, self._cornered] += rows @ at.values[stage, self._row, :size]
        return found

    def _diffusivity(self, at: StageValues, stage: int) -> list[Node]:
        def now(part: Node) -> Node | None:
            return number(at.times[stage]) if part.op == "variable" and part.value == "t" else None

        fields = {name: field(values) for name, values in zip(at.names, at.values[stage], strict=True)}
        return [
            with_unknowns(substituted(regularised(d.node), now), fields) for d in self._balance.diffusivity
        ]

    def _corner_rows(self, nodes: list[Node]) -> Array:
        balance, size = self._balance, round(len(nodes) ** 0.5)
        entries: list[Datum] = [replace(balance.diffusivity[0], node=node) for node in nodes]
        D = tuple(tuple(entries[first : first + size]) for first in range(0, len(entries), size))
        equation = replace(balance.equation, diffusivity={DEFAULT: D})
        rows = [corner_row(balance.space, equation, self._facets[k], self._shares[k]) for k in self._cornered]
        return np.reshape(rows, (len(rows), balance.space.size))
