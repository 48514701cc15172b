"""What each quantity may be off by, and what the inversion leaves in it.

A quantity is a series, or the L² norm of a species' field. Each is held to the tolerance times its own
variation over the run. In a tail it is also held to a share of its value.
"""

from dataclasses import dataclass

import numpy as np

from subdiffx.runtime.arrays import Array, Mask
from subdiffx.solver.inverted.responses import Inverse
from subdiffx.solver.transfer.function import ModelTransfer

TAIL = 3e-3  # the estimated error in a tail, beside its value: a third of what is promised
TAIL_DEPTH = 1e-12  # of a field's peak: below this share, its tail is held to no more
# Of the size of the terms that add up to a quantity: no error is sought below this. A flux is a difference
# of terms that are larger by the number of cells across the mesh.
_FLOOR, _OF_FLUXES = 1e-11, 1e-2
_NOISE = 100.0  # the bound on the error that rounding in the samples gives, over that rounding. Empirical.
_SKETCH = 0.5  # of what a field is allowed, since its norms are known only to about a fifth


@dataclass(frozen=True)
class Looks:
    """The positive times at which results are computed, which rise.

    Attributes:
        rows: Those at which everything must meet the tolerance.
        judged: Those at which the series must. The others only show how much each quantity varies.
        requested: Those at which a tail must be right too.
        typical: Those that set the size of a flux, which grows without bound towards a jump of the data.
        initial: The channels at t = 0 less the background, where they count as a part of the variation.
        background: The channels of the background.
    """

    times: Array
    rows: Mask
    judged: Mask
    requested: Mask
    typical: Mask
    initial: Array
    background: Array


class Allowance:
    """For the results of one `Inverse`. Arrays have a last axis for the quantities. Collective.

    Attributes:
        values: The channels at the looks.
        variations: By how much each quantity varies. For a field, the largest norm less the background.
        floors: What rounding may leave.
        overall: The error that is allowed at all times.
        at_looks: That which is allowed at each look.
        at_points: That which the misfit at each point of the line may cause.
        in_tails: The same for the rule on tails alone. Infinite where it does not apply.
        rounding: The share of each field that rounding may spoil.
    """

    def __init__(self, transfer: ModelTransfer, inverse: Inverse, looks: Looks, tolerance: float) -> None:
        channels, line = transfer.channels, inverse.terms.line
        fields, fluxes = channels.fields, channels.fluxes
        self.values = values = inverse.at(looks.times)
        whole = np.vstack([looks.initial, values])
        sizes = channels.quantities(whole + looks.background)
        variations = channels.quantities(np.ptp(whole, axis=0))
        variations[fluxes] = np.ptp(whole[np.append(True, looks.typical), fluxes], axis=0)
        variations[fields] = np.minimum(channels.quantities(whole), sizes.max(axis=0)).max(axis=0)[fields]
        self.variations = variations

        # What the inputs would give if they did not cancel.
        gross = np.einsum("jp,jpq->jq", inverse.terms.amplitudes, channels.quantities(inverse.sampled.values))
        levels = np.maximum(gross[:, fields].max(axis=0), variations[fields])
        self.rounding = transfer.rounding(line.abscissa, levels)
        sizes_of_fields = np.array([levels, np.minimum(_NOISE * self.rounding, _SKETCH * tolerance * levels)])
        natural, noise = channels.natural_sizes(sizes_of_fields, line.points[[0, 0]])
        self.floors = np.maximum(np.maximum(_FLOOR * natural, noise), 1e-300)
        self.floors[fluxes.start : fields.start] *= _OF_FLUXES
        # A flux that is given has no such terms, and is exactly 0 after a pulse.
        self.floors[fluxes] = np.maximum(self.floors, _FLOOR * variations)[fluxes]
        self.rounding /= np.maximum(levels, 1e-300)

        self.overall = np.maximum(tolerance * variations, self.floors)
        self.overall[fields] = np.maximum(_SKETCH * tolerance * variations, self.floors)[fields]
        self.at_looks = np.tile(self.overall, (looks.times.size, 1))
        self.at_looks[:, fluxes] = np.maximum(self.overall[fluxes], tolerance * sizes[1:, fluxes])
        self.at_looks[~looks.rows, fields] = np.inf
        self.at_points = np.tile(self.overall, (line.points.size, 1))
        self.at_points[:, fluxes] = np.maximum(self.overall[fluxes], tolerance * gross[:, fluxes])

        # A series is in its tail once it has fallen far below its peak, and not on its way through zero.
        later = np.maximum.accumulate(sizes[::-1])[::-1][1:]
        own = sizes[1:].copy()
        own[:, : fields.start] = np.maximum(own, _next(own))[:, : fields.start]
        falling = later < np.maximum.accumulate(sizes)[1:] / 10
        falling[:, fields] = True
        self.wanted_in_tails = np.where(falling & looks.requested[:, None], TAIL * own, np.inf)
        self.in_tails = np.maximum(self.wanted_in_tails, self.floors / 100)
        self.peaks = sizes.max(axis=0)


def _next(rows: Array) -> Array:
    return np.vstack([rows[1:], rows[-1:]])


def error_shares(transfer: ModelTransfer, inverse: Inverse, end: float) -> Array:
    """What the misfit near each point adds to the error at any time, as (points, quantities).

    It is exp(aT)/π ∫ |H − H̃| |ĝ| dy, with |ĝ| = amplitude/|z|. Data that oscillate may have all their
    amplitude at the worst point.
    """
    line, misfits = inverse.terms.line, transfer.channels.quantities(inverse.misfits)
    each = misfits * (inverse.terms.amplitudes * line.lasting[:, None])[..., None]
    shares = each.sum(axis=1) * (line.widths / abs(line.points) / np.pi)[:, None]
    resonant = each[:, 1:].sum(axis=1)
    shares += resonant * (resonant.max(axis=0) / np.maximum(resonant.sum(axis=0), 1e-300))
    return np.asarray(np.exp(line.abscissa * end) * shares)
