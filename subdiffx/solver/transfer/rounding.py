"""What the rounding of a model's matrices does to its channels."""

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.transfer.function import EPSILON, ModelTransfer, PointResponses

_MAGNIFIED = 1e8  # the effect is linear, and a larger one is not lost in rounding itself


def rounding_errors(transfer: ModelTransfer, sampled: PointResponses, point: int) -> Array:
    """About those of the first input's channels at one of the points, or up to ten times more. Collective.

    The rounding of a matrix acts like a reaction of ε times its diagonal. A flux has to supply all of that,
    so it may be far off in a very conductive body whose field is right.
    """
    model, z = transfer.model, sampled.points[[point]]
    one = PointResponses(z, sampled.coordinates[[point]], sampled.values[[point]])
    first, symbols = np.eye(1, one.values.shape[1]), model.symbols(z)
    reactions = _MAGNIFIED * EPSILON * np.tensordot(abs(symbols[0]), abs(model.diagonals), 1)
    loads = np.zeros((len(model.amounts), 2, *model.fixed.shape))
    loads[0] = [reactions * transfer.field(one, first * weight) for weight in (1 + 0j, -1j)]
    if transfer.basis is None:
        real, imaginary = transfer.banded.solve(symbols, loads)[0]
    else:
        projected = transfer.reduced.loads(symbols, loads)[..., : one.coordinates.shape[2]]
        real, imaginary = transfer.reduced.solve(symbols, projected)[0]
    moved = one.coordinates.copy()
    moved[0, 0] += real + 1j * imaginary
    return np.asarray(abs(transfer.responses(z, moved).values - one.values)[0, 0] / _MAGNIFIED)
