"""The size of each species, as a root mean square over the domain."""

import numpy as np

from subdiffx.forms.general.layout import LocalMatrix, NodeLayout
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import greatest, summed


class Norms:
    """Of arrays shaped (rows, species, owned nodes). All collective.

    The norm of a reservoir's row is at least that of its species, which `owners` gives for each row. Like a
    probe, a level cannot be more accurate than the field beside it, however small it is.
    """

    def __init__(self, layout: NodeLayout, mass: LocalMatrix, owners: list[int]) -> None:
        self._layout, self._mass, self._owners = layout, mass, owners
        weights = layout.owned(mass.diagonal[None])[0]
        total, self._volume = summed(layout.comm, np.array([weights.sum(), mass.column_sums.sum()]))
        self._weights = weights / total

    def __call__(self, x: Array) -> Array:
        """The largest over the rows, by a lumped mass matrix. That is within a small factor of L²."""
        with np.errstate(over="ignore", invalid="ignore"):
            return self._roots(summed(self._layout.comm, (x * x) @ self._weights).max(axis=0))

    def largest(self, x: Array) -> Array:
        """The largest value at any node."""
        return greatest(self._layout.comm, abs(x).max(axis=(0, 2), initial=0))

    def of_combinations(self, combinations: Array, x: Array) -> Array:
        """The L² norm of each combination of the rows, as (combinations, species)."""
        if len(combinations) < len(x):
            combinations, x = np.eye(len(combinations)), np.tensordot(combinations, x, 1)
        local = self._layout.ghosted(x).swapaxes(0, 1)
        products = summed(self._layout.comm, np.array([rows @ self._mass(rows).T for rows in local]))
        return self._roots(
            abs(np.einsum("ci,kij,cj->ck", combinations, products, combinations)) / self._volume
        )

    def _roots(self, squares: Array) -> Array:
        return np.sqrt(np.maximum(squares, squares[..., self._owners]))
