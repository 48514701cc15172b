"""What is watched of a response: each series, and a sketch of each species' field.

A field has too many entries to follow each. Its products with 16 random vectors give its L² norm to about
a fifth, and that of any difference too (Halko, Martinsson and Tropp, SIAM Review 53, 2011, §4.3).

The *channels* are each species' functionals, then each one's fluxes, then its inflows, and then its sketch.
The *quantities* are the same, but with one norm in place of each sketch.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import greatest, summed
from subdiffx.solver.seam import Readings

_SKETCHES = 16
# Waves across the mesh in a sketch's vectors: so many that neighbouring nodes are unrelated, and so few
# that the rounding of a coordinate does not show. As functions of place they are the same on any ranks.
_WAVES = 1e7
_CHUNK = 16_384  # nodes at a time


class Channels:
    """All collective.

    Attributes:
        weights: See `node_weights`.
        sketches: The random vectors, as (owned nodes, sketches).
        fluxes, fields: Where those lie among the quantities. The series before the fields are channels too.
    """

    def __init__(self, discrete: Discrete, model: LinearModel) -> None:
        self._model, self._species = model, len(model.fixed)
        self.weights = node_weights(discrete, model)
        self.sketches = discrete.cache.get("sketches", None, lambda: _sketches(discrete, self.weights))
        first, count = self._species * model.functionals, self._species * model.fluxes
        self.fluxes, self._inflows = slice(first, first + count), slice(first + count, first + 2 * count)
        self.fields = slice(first + 2 * count, None)
        self.count = first + 2 * count + self._species * _SKETCHES

    def of_fields(self, fields: Array) -> Array:
        """Each Cₖ times fields (rows, species · owned nodes), as (k, rows, channels), without inflows."""
        model, size = self._model, self._model.layout.size
        found = np.zeros((len(model.rows), len(fields), self.count))
        for some, rows in zip(found, model.rows, strict=True):
            if rows.nnz:
                some[:, : self.fluxes.stop] = (rows @ fields.T).T
        by_species = fields.reshape(len(fields) * self._species, size)
        for nodes in (slice(first, first + _CHUNK) for first in range(0, size, _CHUNK)):
            sketched = by_species[:, nodes] @ self.sketches[nodes].astype(float)
            found[0, :, self.fields] += sketched.reshape(len(fields), self._species * _SKETCHES)
        return summed(model.comm, found)

    def of_vectors(self, species: int, vectors: Array, sketches: Array) -> Array:
        """The same for fields (rows, owned nodes) of one species, whose `sketches` are known."""
        model, size = self._model, self._model.layout.size
        found = np.zeros((len(model.rows), len(vectors), self.count))
        for some, rows in zip(found, model.rows, strict=True):
            if rows.nnz:
                own = rows if self._species == 1 else rows[:, species * size : (species + 1) * size]
                some[:, : self.fluxes.stop] = [own @ vector for vector in vectors]
        found = summed(model.comm, found)
        first = self.fields.start + species * _SKETCHES
        found[0, :, first : first + _SKETCHES] = sketches
        return found

    def with_inflows(self, z: ComplexArray, values: ComplexArray) -> ComplexArray:
        """Fill them in, in (points, inputs, channels)."""
        values[..., self._inflows] = values[..., self.fluxes] * self._inverses(z)[:, None]
        return values

    def quantities(self, values: Array | ComplexArray) -> Array:
        """The size of each, from channels on the last axis."""
        sizes = abs(values)
        sketches = sizes[..., self.fields].reshape(*sizes.shape[:-1], self._species, _SKETCHES)
        norms = np.hypot.reduce(sketches, axis=-1) / np.sqrt(_SKETCHES)
        return np.concatenate([sizes[..., : self.fields.start], norms], axis=-1)

    def natural_sizes(self, fields: Array, z: ComplexArray) -> Array:
        """The size of the terms that add up to each quantity, as (points, quantities).

        `fields` has the size of each species at each point z, as (points, species).
        """
        series = np.einsum("jk,kcs,js->jc", abs(self._model.symbols(z)), self._row_sizes, fields)
        for reservoir, places in zip(
            self._model.form.reservoirs, self._model.reservoir_series.T, strict=True
        ):
            volumes = np.column_stack([np.ones(z.size), reservoir.steady_flow / abs(z)])
            series[:, places] = volumes * fields[:, [reservoir.species]]
        return np.hstack([series, series[:, self.fluxes] * abs(self._inverses(z)), fields])

    @cached_property
    def _row_sizes(self) -> Array:
        """The sum of each row's sizes over each species, as (k, series, species)."""
        members = np.repeat(np.eye(self._species), self._model.layout.size, axis=0)
        return summed(self._model.comm, np.array([abs(rows) @ members for rows in self._model.rows]))

    def readings(self, values: Array) -> list[Readings]:
        """From (times, channels)."""
        parts = values[:, : self.fluxes.start], values[:, self.fluxes], values[:, self._inflows]
        return [Readings(*own) for own in zip(*(np.hsplit(p, self._species) for p in parts), strict=True)]

    def _inverses(self, z: ComplexArray) -> ComplexArray:
        """For each flux, as (points, fluxes). A species whose order varies has no inflows."""
        each = [kernel.inverse(z) if kernel else 0 * z for kernel in self._model.own_kernels]
        return np.repeat(np.transpose(each), self._model.fluxes, axis=1)


def node_weights(discrete: Discrete, model: LinearModel) -> Array:
    """A lumped mass of each owned node. They add up to 1. Collective."""

    def weights() -> Array:
        masses = model.layout.owned(model.form.assembler.mass.diagonal[None])[0]
        return np.asarray(masses / model.comm.allreduce(masses.sum()))

    return discrete.cache.get("node weights", None, weights)


def _sketches(discrete: Discrete, weights: Array) -> NDArray[np.float32]:
    """The random vectors, as (owned nodes, sketches). Single precision does."""
    comm, x = discrete.comm, discrete.space.V.tabulate_dof_coordinates()[: weights.size]
    high, low = greatest(comm, np.array([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)]))
    x = (x + low) / np.where(high + low > 0, high + low, 1)
    random = np.random.default_rng(0)
    directions, phases = _WAVES * random.normal(size=(3, _SKETCHES)), random.uniform(0, 7, _SKETCHES)
    sketches = np.empty((weights.size, _SKETCHES), dtype=np.float32)
    for nodes in (slice(first, first + _CHUNK) for first in range(0, weights.size, _CHUNK)):
        sketches[nodes] = np.sqrt(2 * weights[nodes, None]) * np.cos(x[nodes] @ directions + phases)
    return sketches
