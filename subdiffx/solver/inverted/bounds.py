"""How high the poles of a transfer function may lie. The bound is local, and errs on the safe side."""

import numpy as np

from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array
from subdiffx.solver.temporal.rational import WAIT

_DOMINANCE = (
    3.0  # of the stores over the skew part of a row. A mass matrix is at least a third of its diagonal
)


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
