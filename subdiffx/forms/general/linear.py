"""A model that is linear in u and steady in its coefficients, in the Laplace domain.

    A(z) û = Σₖ φₖ(z) Wₖ(0)/z + the transform of the loads,        A(z) = Σₖ φₖ(z) Aₖ.

φ₀ = 1 and A₀ is the operator: diffusion, flow, reactions and transfer. Each other φₖ is the symbol of a
kernel, and Aₖ the mass matrix of the stores that have it. Every reported series has the form
Σₖ φₖ (Cₖ û + dₖ). Fields are arrays of (…, species, nodes).

The levels of reservoirs count as data here. `solver.transfer.reservoirs` solves for them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.expressions.kernels import Draining, Kernel
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.applied import LoadValues
from subdiffx.forms.general.builder import TermBuilder
from subdiffx.forms.general.fluxes import Fluxes
from subdiffx.forms.general.integrals import Integral, LinearIntegral, factors_at
from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.forms.general.reservoirs import ReservoirForm
from subdiffx.forms.general.storage import NodalStore, own_kernel
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array, Indices, Mask
from subdiffx.runtime.parallel import summed

_ROUNDING = 1e-14  # a row's sum that is this small beside its diagonal is zero


def without_matrices(form: WeakForm) -> str | None:
    """Why a weak form that has passed `not_linear` still is no `LinearModel`."""
    for store in form.stores:
        if not isinstance(store, NodalStore):
            return f"{store.order.datum.key} takes too many values"
    return None if form.linear else "a formula in the unknowns is not written as a factor times each of them"


@dataclass(frozen=True)
class MatrixTerm:
    """factor · matrix is a part of Aₖ, from the species `column` to the equation `row`."""

    k: int
    row: int
    column: int
    factor: float
    matrix: LocalMatrix


class LinearModel:
    """All collective.

    Attributes:
        kernels: Those of φ₁, φ₂ and so on.
        amounts: The Wₖ(0), as (k, species, owned nodes).
        shares: The ψ of each reported flux (see `fluxes`), as (species, fluxes, owned nodes).
        rows: The Cₖ, as (series, species · owned nodes). The series are each species' functionals, and
            then each species' fluxes. In the place of a reservoir's level stands its flux into the body.
        reservoir_series: The places of the levels among the series, and those of the amounts withdrawn.
        level_loads: The data that a unit of each level stands for. Their total is that through its films.
        facet_totals: What a unit of each species adds to each flux beside the residual, as (species,
            fluxes, species).
        own_kernels: Each species' first one, which turns its fluxes into inflows. None if it varies.
    """

    def __init__(self, discrete: Discrete, form: WeakForm) -> None:
        self.form, self.layout, self.comm = form, form.layout, form.comm
        self.fixed: Mask = form.fixed[: len(form.species)]
        self.functionals, self.fluxes = discrete.functionals[0].rows.shape[0], len(discrete.observed.fluxes)
        stores = [store for store in form.stores if isinstance(store, NodalStore)]
        symbols = [each for store in stores for each in (store.kernel, _of_matrix(store))]
        self.kernels = list(dict.fromkeys(symbols))
        forces = [_term(0, row, force) for row, one in enumerate(form.species) for force in one.forces]
        self.terms = [term for term in forces if term.column < len(self.fixed)]
        self.amounts = np.zeros((1 + len(self.kernels), *self.fixed.shape))
        for store in stores:
            k = 1 + self.kernels.index(_of_matrix(store))
            self.terms += [_term(k, store.row, integral) for integral in store.amount]
            self.amounts[1 + self.kernels.index(store.kernel), store.row] += store.initial
        self.own_kernels = [own_kernel(equation) for equation in discrete.equations]
        shape = self.fluxes, self.layout.size
        self.shares = np.array([np.reshape(each.fixed_shares, shape) for each in discrete.functionals])
        self.facet_totals = np.zeros((len(self.fixed), self.fluxes, len(self.fixed)))
        places = [np.add(one.species * self.functionals, one.places) for one in form.reservoirs]
        self.reservoir_series: Indices = np.array(places, dtype=int).reshape(-1, 2).T
        self.level_loads = [self._level_loads(reservoir) for reservoir in form.reservoirs]
        self.rows = self._rows(discrete)
        for place, reservoir in zip(self.reservoir_series[0], form.reservoirs, strict=True):
            at_place = sparse.csr_array(([1.0], ([place], [0])), (self.rows[0].shape[0], 1))
            for k, row in enumerate(self._flux_rows(reservoir)):
                self.rows[k] = self.rows[k] + at_place @ sparse.csr_array(row[None])

    def symbols(self, z: ComplexArray) -> ComplexArray:
        """The φₖ(z), as (points, k)."""
        return np.column_stack([np.ones_like(z), *(kernel.symbol(z) for kernel in self.kernels)])

    def products(self, fields: Array) -> Array:
        """Each Aₖ times some fields (rows, species, owned nodes), as (k, rows, species, owned nodes)."""
        local = self.layout.ghosted(fields)
        found = np.zeros((len(self.amounts), *local.shape))
        for term in self.terms:
            found[term.k, :, term.row] += term.factor * term.matrix(local[:, term.column])
        return self.layout.owned(found)

    def of_constants(self, levels: Array) -> Array:
        """Each Aₖ times the field with one of these levels for each species, as (k, species, owned nodes).

        Diffusion and a uniform flow leave a constant alone, and their rounding would not.
        """
        if not levels.any():
            return np.zeros(self.amounts.shape)
        found = self.products(np.outer(levels, np.ones(self.layout.size))[None])[:, 0]
        return np.where(abs(found) > _ROUNDING * abs(self.diagonals * levels[:, None]), found, 0)

    @cached_property
    def diagonals(self) -> Array:
        """Those of the Aₖ, as (k, species, owned nodes)."""
        found = np.zeros((*self.amounts.shape[:2], self.layout.local))
        for term in self.terms:
            if term.row == term.column:
                found[term.k, term.row] += term.factor * term.matrix.diagonal
        return self.layout.owned(found)

    def _level_loads(self, reservoir: ReservoirForm) -> LoadValues:
        local, totals, fluxes = np.zeros((1, self.layout.local)), np.zeros(1), np.zeros((1, self.fluxes))
        for force in self.form.forces[reservoir.species]:
            if (term := _term(0, reservoir.species, force)).column == reservoir.row:
                load = -term.factor * term.matrix.column_sums
                local += load
                totals += (total := self.comm.allreduce(load.sum()))
                fluxes += total * np.array(force.crosses)
        return LoadValues(self.layout.owned(local), reservoir.shares[None], totals, fluxes)

    def _flux_rows(self, reservoir: ReservoirForm) -> Array:
        """The Cₖ of its flux into the body, as (k, species · owned nodes)."""
        found = np.zeros((*self.amounts.shape[:2], self.layout.local))
        shares = self.layout.ghosted(reservoir.shares[None])[0]
        for term in (term for term in self.terms if term.row == reservoir.species):
            found[term.k, term.column] += term.factor * (shares @ term.matrix.entries)
        for film in reservoir.films:
            if (term := _term(0, reservoir.row, film)).column == reservoir.species:
                found[0, term.column] += term.factor * term.matrix.column_sums
        return self.layout.owned(found).reshape(len(found), self.fixed.size)

    def _rows(self, discrete: Discrete) -> list[sparse.csr_array]:
        form, layout, species = self.form, self.layout, len(self.fixed)
        functionals = sparse.block_diag([each.rows for each in discrete.functionals], format="csr")
        if not self.fluxes:
            return [functionals, *[sparse.csr_array(functionals.shape)] * len(self.kernels)]
        fluxes = np.zeros((len(self.amounts), species, self.fluxes, species, layout.local))
        shares = layout.ghosted(self.shares)
        for term in self.terms:
            fluxes[term.k, term.row, :, term.column] += term.factor * (shares[term.row] @ term.matrix.entries)
        fluxes = layout.owned(fluxes)
        for row, balance in enumerate(form.species):
            builder = TermBuilder(form.assembler, form.names, row)
            on_facets = _LinearFluxes(balance, discrete.functionals[row], builder, row).rows(layout, species)
            fluxes[0, row] += on_facets
            self.facet_totals[row] = summed(self.comm, on_facets.sum(axis=2))
        flat = fluxes.reshape(len(fluxes), species * self.fluxes, self.fixed.size)
        return [
            sparse.vstack([functionals * (k == 0), sparse.csr_array(some)], format="csr")
            for k, some in enumerate(flat)
        ]


class _LinearFluxes(Fluxes):
    def rows(self, layout: NodeLayout, species: int) -> Array:
        """What `parts` adds to the residual's share, as (fluxes, species, owned nodes). Collective."""
        found = np.zeros((len(self._shares), species, layout.local))
        for integral in self._on_facets:
            if (term := _term(0, self._row, integral)).column < species:
                found[:, term.column] -= np.outer(integral.crosses, term.factor * term.matrix.column_sums)
        found = layout.owned(found)
        assert self._corners is not None  # the diffusivity is steady
        found[self._cornered, self._row] += self._corners
        return found


def _of_matrix(store: NodalStore) -> Kernel | Draining:
    """With a loss, a store's matrix and its initial amount have different symbols."""
    return Draining(store.kernel, store.loss) if store.loss else store.kernel


def _term(k: int, row: int, integral: Integral) -> MatrixTerm:
    assert isinstance(integral, LinearIntegral)
    factor = float(factors_at(integral.datum, integral.factor, np.zeros(1))[0])
    return MatrixTerm(k, row, integral.column, factor, integral.matrix)
