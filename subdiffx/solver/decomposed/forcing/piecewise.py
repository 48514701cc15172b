"""The modes' responses to factors in time that need no steps."""

from functools import cached_property

import numpy as np

from subdiffx.expressions.tree import Node
from subdiffx.inspection.factors import PiecewiseFactor, piecewise_factor
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.solver.decomposed.forcing.convolution import Convolution, TransferFunction


class ClosedFormFactor(PiecewiseFactor):
    """A factor g(t), with its responses in closed form."""

    @cached_property
    def _convolution(self) -> Convolution:
        return Convolution(self.g)

    def integral(self, order: float, times: Array) -> Array:
        """The fractional integral of that order (a derivative, if negative), as a column."""
        if order == 0:
            return self._convolution.values(times)[:, None]
        return self._convolution.response(TransferFunction(order, 0.0, np.zeros(1)), times)

    def response(self, alpha: float, eigenvalues: Array, times: Array, order: float = 0.0) -> Array:
        """That integral of the solution of ∂ᵅy + λ y = g, as (times, eigenvalues)."""
        return self._convolution.response(TransferFunction(order, alpha, eigenvalues), times)

    def gross_response(self, alpha: float, eigenvalues: Array) -> Array:
        """About the largest response of each mode if nothing cancelled: |g| / (span^−α + λ)."""
        largest = self._largest(alpha)
        return np.asarray(
            np.max(self.g.sizes[0][largest] / (self._spans[largest] ** -alpha + eigenvalues[:, None]), axis=1)
        )

    def peaks(self, alpha: float) -> Array:
        """Some times near which the response is at its largest."""
        largest = self._largest(alpha)
        elapsed = np.minimum(np.outer([0.5, 1, 3], self._spans[largest]), self.g.lengths[largest])
        return np.unique([*(self.g.knots[largest] + elapsed), self.g.knots[largest + 1]])

    def _largest(self, alpha: float) -> Indices:
        """The pieces that count most for stiff modes, and those that do for slow ones."""
        sizes = self.g.sizes[0]
        return np.union1d(np.argsort(sizes)[-4:], np.argsort(sizes * self._spans**alpha)[-4:])


def closed_form(
    datum: Datum, node: Node, end: float, tolerance: float, always: bool
) -> ClosedFormFactor | None:
    """See `piecewise_factor`."""
    found = piecewise_factor(datum, node, end, tolerance, always)
    return ClosedFormFactor(found.g, found.error, found.notes, found.switches) if found else None
