"""From a comparison of two degrees to the error of the lower one."""

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.solver.adaptive.coefficients import Coefficients
from subdiffx.solver.adaptive.comparison import Comparison

# Shares of the size that the field suggests for a series. Below the first it is exactly zero, and the
# second is the noise of the linear solves. A series that cannot be told from zero counts as the third.
_ROUNDING, _NOISE, _ZERO = 1e-13, 1e-10, 1e-2


class SpaceEstimate:
    """Relative errors of each species and then of each series, as (groups of frames, names). Collective.

    Attributes:
        errors: Relative to the largest size at the frames.
        pursued: The same, but for series that are too small for that to be within reach.
        drifts: The part of each species' error that arises elsewhere than it shows.
        levels: Each series' size, over what the field suggests for it.
    """

    def __init__(self, found: Comparison, end: float, tolerance: float) -> None:
        discrete, p = found.discrete, found.degree
        self.names = error_names(discrete)
        # Where the solution is rough, as at a crack or in a layer thinner than a cell, the next degree
        # keeps p²/(p + 1)² of the error. The difference shows only the rest.
        self.margin = margin = 1.15 * (p + 1) ** 2 / (2 * p + 1)
        self.norms = np.maximum(found.norms.max(axis=0), 1e-300)
        fields, self.drifts = (margin * np.sqrt(part / self.norms) for part in (found.gaps, found.drifts))

        sizes, gaps = found.sizes.max(axis=0), found.differences.max(axis=0)
        natural = _natural_sizes(found, end)
        floors = natural * np.where(sizes <= 1.2 * gaps, _ZERO, min(_ZERO, margin * _NOISE / tolerance))
        sizes = np.maximum(np.where(sizes + gaps <= _ROUNDING * natural, natural, sizes), 1e-300)
        self.levels = np.minimum(np.maximum(sizes, floors) / np.maximum(natural, 1e-300), 1)
        self.errors = np.hstack([fields, np.minimum(margin * found.differences / sizes, 1e3)])
        self.pursued = np.hstack([fields, margin * found.differences / np.maximum(sizes, floors)])

    def scale(self, factor: float, addend: float) -> None:
        """Allow for an error that the comparison cannot see."""
        self.drifts = self.drifts * factor
        self.errors, self.pursued = (errors * factor + addend for errors in (self.errors, self.pursued))


def error_names(discrete: Discrete) -> list[str]:
    """The species, and then the series. A probe may have taken the name of a species."""
    columns = discrete.report.columns
    return [*(f"{name} (field)" if name in columns else name for name in discrete.statement.names), *columns]


def _natural_sizes(found: Comparison, end: float) -> Array:
    """For each series, a size that it would have if nothing cancelled or decayed."""
    discrete, comm, space = found.discrete, found.comm, found.space
    observed, sizes, natural = discrete.observed, found.sizes.max(axis=0), list[float]()
    volume = comm.allreduce(discrete.functionals[0].rows[[0]].sum())
    length = float(np.ptp(space.domain._bounds, axis=1).max())
    for species, own in enumerate(discrete.report.own):
        height = comm.allreduce(found.heights[:, species].max(initial=0), MPI.MAX)
        content = comm.allreduce(found.heights[:, species] @ found.cells.volumes).max()
        mean = content / comm.allreduce(found.cells.volumes.sum())
        D = Coefficients(discrete, species, space.cells, found.cells.centres, end, height).diffusivity
        least = comm.allreduce(np.nan_to_num(D).min(initial=np.inf), MPI.MIN)
        count, fluxes = 1 + len(observed.probes) + len(observed.means), len(observed.fluxes)
        kinds = np.array([0, *[1] * (count - 1), *[2] * fluxes, *[3] * fluxes])[own]
        mine = sizes[len(natural) : len(natural) + len(own)]
        flux = least * mean * volume / length**2
        usual = [mean * volume, height, flux, flux * end ** (discrete.equations[species].order or 1)]
        natural += [max(usual[kind], mine[kinds == kind].max()) for kind in kinds]
    natural += _of_integrals(found, end, volume)
    # A formula in other series is as small as they make it.
    formulas = slice(len(natural), None)
    vanishing = sizes[formulas] <= 1.2 * found.differences.max(axis=0)[formulas]
    uses = (discrete.report.series[name].node.unknowns for name in observed.series)
    known = dict(zip(discrete.report.columns, natural, strict=False))
    largest = [max((known.get(name, 0.0) for name in names), default=0.0) for names in uses]
    return np.append(natural, np.where(vanishing, largest, 0.0))


def _of_integrals(found: Comparison, end: float, volume: float) -> list[float]:
    """Roughly the largest integral of each integrand's absolute value."""
    discrete, cells, natural = found.discrete, found.cells, []
    shares = cells.volumes * volume / found.comm.allreduce(cells.volumes.sum())
    variables = {"t": end, **dict(zip("xyz", cells.centres, strict=True))}
    variables |= {UNKNOWN + name: found.heights[:, k] for k, name in enumerate(discrete.statement.names)}
    for integrand in discrete.report.integrals.values():
        values = np.nan_to_num(abs(evaluate(integrand.node, variables)), posinf=0)
        natural.append(
            float(found.comm.allreduce(np.broadcast_to(values, found.heights[:, 0].shape) @ shares).max())
        )
    return natural
