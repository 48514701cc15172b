"""The whole inward flux through each reported part of the boundary.

Test the weak form with a function ψ that is 1 on the part's nodes with a value, and 0 on all others:

    flux = ψ · (Σ ∂ᵅW + F − load) + ∫ g ds over the part's other facets.

This is the consistent flux, with which amounts balance exactly (Hughes, Engel, Mazzei and Larson, "The
continuous Galerkin method is locally conservative", J. Comput. Phys. 163, 2000).
"""

from dataclasses import replace
from math import isqrt

import numpy as np

from subdiffx.expressions.tree import ONE, Node, apply, number, substituted
from subdiffx.forms.functionals import Functionals, corner_row
from subdiffx.forms.general.analysis import regularised, with_unknowns
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.integrals import Integral, StageValues
from subdiffx.forms.general.leaves import along_normal, field
from subdiffx.forms.general.weak_form import SpeciesForm
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import DEFAULT
from subdiffx.runtime.arrays import Array

_WHOLE = 1e-9  # a node's share within this of 0 or 1 is not split


class Fluxes:
    """Those of the species `row`, apart from the given loads. All collective.

    Through nodes with a value flows what the weak form leaves over there. See `corner_row` for the
    nodes that two parts share.
    """

    def __init__(
        self, balance: SpeciesForm, functionals: Functionals, builder: TermBuilder, row: int
    ) -> None:
        self._balance, self._row = balance, row
        self._facets = functionals.flux_facets
        self._shares = functionals.fixed_shares  # each part's ψ, on the owned nodes
        self._on_facets = [force for force in balance.forces if any(force.crosses)]
        # The parts that share a node with another.
        self._cornered = [
            index
            for index, share in enumerate(self._shares)
            if balance.space.comm.allreduce(bool(((share > _WHOLE) & (share < 1 - _WHOLE)).any()))
        ]
        nodes = [entry.node for entry in balance.diffusivity]
        steady = not any(node.in_time or node.unknowns for node in nodes)
        self._corners = self._corner_rows(nodes) if steady else None
        if balance.velocity:
            for index in self._cornered:
                self._on_facets += self._carried_at_corners(index, builder)

    def parts(self, at: StageValues, residual: Array) -> Array:
        """This rank's share as (stages, fluxes), from the residual as (stages, owned nodes)."""
        size = self._balance.space.size
        found: Array = residual @ np.reshape(self._shares, (len(self._shares), size)).T
        for integral in self._on_facets:
            found -= np.outer(integral.values(at).sum(axis=1), integral.crosses)
        if not self._cornered:
            return found
        for stage in range(at.times.size):
            rows = self._corner_rows(self._diffusivity(at, stage)) if self._corners is None else self._corners
            found[stage, self._cornered] += rows @ at.values[stage, self._row, :size]
        return found

    def _carried_at_corners(self, index: int, builder: TermBuilder) -> list[Integral]:
        """∫ (1 on the part − ψ) (v·n) u ds over the facets with values: `corner_row` for the flow."""
        space, velocity = self._balance.space, self._balance.velocity
        held = np.intersect1d(space.fixed_facets, space.domain.exterior_facets())
        leaving = apply("mul", along_normal([entry.node for entry in velocity]), builder.u)
        minus_share = apply("neg", field(space.function(self._shares[index]).x.array.copy()))
        crosses = tuple(other == index for other in range(len(self._shares)))
        found = []
        for weight, facets in ((minus_share, held), (ONE, np.intersect1d(held, self._facets[index]))):
            node = apply("mul", weight, leaving)
            found += builder.pointwise(velocity[0], node, space.on_facets(facets), crosses)
        return found

    def _diffusivity(self, at: StageValues, stage: int) -> list[Node]:
        """Its entries as functions of place alone, at one stage."""

        def now(part: Node) -> Node | None:
            return number(at.times[stage]) if part.op == "variable" and part.value == "t" else None

        fields = {name: field(values) for name, values in zip(at.names, at.values[stage], strict=True)}
        return [
            with_unknowns(substituted(regularised(d.node), now), fields) for d in self._balance.diffusivity
        ]

    def _corner_rows(self, nodes: list[Node]) -> Array:
        """For a diffusivity with these entries, as (parts with corners, owned nodes)."""
        balance, size = self._balance, isqrt(len(nodes))
        entries: list[Datum] = [replace(balance.diffusivity[0], node=node) for node in nodes]
        D = tuple(tuple(entries[first : first + size]) for first in range(0, len(entries), size))
        equation = replace(balance.equation, diffusivity={DEFAULT: D})
        rows = [corner_row(balance.space, equation, self._facets[k], self._shares[k]) for k in self._cornered]
        return np.reshape(rows, (len(rows), balance.space.size))
