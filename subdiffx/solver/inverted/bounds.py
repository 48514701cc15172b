"""Where the poles of a transfer function may lie. Both bounds are local, and err on the safe side."""

import numpy as np

from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array
from subdiffx.solver.seam import Declined
from subdiffx.solver.temporal.rational import WAIT

_MOST_GROWTH = 200.0  # e-folds over the run: squares of the solution stay within the range of a float
_PRECISION = 0.25  # e-folds over the run, to which the growth is located
_DOMINANCE = (
    3.0  # of the stores over the skew part of a row. A mass matrix is at least a third of its diagonal
)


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


def oscillation_height(model: LinearModel, wait: float) -> float:
    """A height y above which every pole has died out after this `wait`. Collective.

    Only the skew part of the operator moves poles off the negative axis: a flow, and unequal couplings.
    There are none where the stores outweigh it. And if the stores' symbol at iy has the angle π/2 − δ, as
    it does under a fractional order, a pole at that height decays at a rate of about δ y or more.
    """
    species, layout = len(model.fixed), model.layout
    skew, couplings = np.zeros((species, layout.local)), np.zeros((species, species, layout.local))
    for term in (term for term in model.terms if term.k == 0):
        if term.row != term.column:
            couplings[term.row, term.column] += term.factor * term.matrix.diagonal
        elif not term.matrix.symmetric:
            skew[term.row] += abs(term.factor) * term.matrix.skew_sums
    skew, couplings = layout.owned(skew), layout.owned(couplings)
    # Units of the species cancel in the rates m⁻¹C around a pair. Two species can oscillate only as such.
    opposed = np.sign(couplings) * np.sign(couplings.swapaxes(0, 1)) < 0
    couplings = abs(couplings) * (opposed | (species > 2))
    y = WAIT / wait
    if not model.comm.allreduce(int(skew.any() or couplings.any())):
        return y
    while True:
        stores = np.tensordot(model.symbols(np.array([1j * y]))[0, 1:], model.diagonals[1:], 1)
        damped = y * wait * (np.pi / 2 - np.angle(stores)) >= WAIT
        rates = _DOMINANCE * couplings / abs(stores)[:, None]
        quiet = (_DOMINANCE * skew <= abs(stores)) & (_cycles(rates) <= 1)
        if not model.comm.allreduce(int(not (damped.all(axis=0) | (damped | quiet).all(axis=0)).all())):
            return y
        y *= 2


def _cycles(rates: Array) -> Array:
    """The sum of the products around all cycles of (species, species, nodes), which no units change."""
    power, total = rates, np.zeros(rates.shape[2])
    for _ in range(1, len(rates)):
        power = np.einsum("ijn,jkn->ikn", power, rates)
        total += np.trace(power)
    return total
