"""How far to the right a transfer function may have poles, and so how fast a solution may grow."""

from contextlib import suppress

import numpy as np

from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import SolveError
from subdiffx.runtime.parallel import greatest
from subdiffx.solver.seam import Declined
from subdiffx.solver.transfer.function import ModelTransfer

_MOST_GROWTH = 200.0  # e-folds over the run: squares of the solution stay within the range of a float
_PRECISION = 0.25  # e-folds over the run, to which the growth is located
_NEGATIVE = 1e-9  # of a field's largest value: no less is taken for rounding


def growth_rate(model: LinearModel, end: float) -> float:
    """A rate σ ≥ 0 faster than which the solution does not grow. Collective.

    Diffusion and flow only move amounts about, so growth comes from the reactions alone. At each node they
    form a small matrix C over the species. There is no pole beyond σ if Σ φₖ(σ) mₖ + C is an M-matrix, with
    each coupling counted as a gain. Two species that drive each other with opposite signs only oscillate.
    A pole that this misses lies to the right of the line, where no fit can follow it, and so shows.
    """
    species = len(model.fixed)
    local = np.zeros((species, species, model.layout.local))
    for term in (term for term in model.terms if term.k == 0 and not term.matrix.balanced):
        local[term.row, term.column] += term.factor * term.matrix.diagonal
    reactions = model.layout.owned(local) * ~model.fixed * ~model.fixed[:, None]
    gains = np.where(np.sign(reactions) * np.sign(reactions.swapaxes(0, 1)) < 0, 0, -abs(reactions))
    own = np.arange(species)
    gains[own, own] = reactions[own, own]
    if not model.comm.allreduce(int((gains < 0).any())):
        return 0.0

    def is_beyond(rate: float) -> bool:
        symbols = model.symbols(np.array([rate + 0j]))[0, 1:].real
        matrices = gains.copy()
        matrices[own, own] += np.tensordot(symbols, model.diagonals[1:], 1)
        return not model.comm.allreduce(int(not _has_positive_pivots(matrices)))

    low, high = _PRECISION / end, _MOST_GROWTH / end
    if is_beyond(low):
        return 0.0
    if not is_beyond(high):
        raise Declined("its reactions or its boundary may make it grow very fast")
    while high - low > _PRECISION / end:
        middle = (low + high) / 2
        low, high = (low, middle) if is_beyond(middle) else (middle, high)
    return high


def _has_positive_pivots(matrices: Array) -> bool:
    """By Gauss's elimination of (species, species, nodes), in place."""
    for k in range(len(matrices)):
        if not (matrices[k, k] > 0).all():
            return False
        matrices[k + 1 :, k + 1 :] -= matrices[k + 1 :, k, None] * (matrices[k, k + 1 :] / matrices[k, k])
    return True


def may_grow(transfer: ModelTransfer, end: float) -> bool:
    """Whether the solution may grow noticeably by this time. It may change the basis's shift. Collective.

    `growth_rate` is local, and diffusion may hold a reaction in check. If the species only feed one another,
    A(σ) is an M-matrix just if there is no pole beyond σ, and then a positive load has a positive solution.
    """
    model, basis, rate = transfer.model, transfer.basis, _PRECISION / end
    with suppress(Declined):
        if growth_rate(model, end) == 0:
            return False
    couplings = (t.factor * t.matrix.diagonal for t in model.terms if t.k == 0 and t.row != t.column)
    if model.form.reservoirs or model.comm.allreduce(int(any((each > 0).any() for each in couplings))):
        return True
    load = transfer.channels.weights * ~model.fixed
    if basis is None:
        symbols = model.symbols(np.array([rate + 0j]))
        field = transfer.banded.solve_each(symbols, load[None, None] + 0j).real.reshape(load.shape)
    else:
        try:
            basis.factorise(model, rate)
            field = basis.solved(load[None], _NEGATIVE)[0]
        except SolveError:  # which a positive definite matrix would not have raised
            return True
    signed = np.nan_to_num(np.array([field, -field], dtype=float), nan=np.inf)
    highest, deficit = greatest(model.comm, signed.max(axis=2, initial=0))
    return bool((deficit >= _NEGATIVE * highest)[deficit > 0].any())
