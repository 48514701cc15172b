"""From a comparison of two degrees to the relative error of the lower one.

Each error is measured against a *scale*: the size of the field or series at the frames, or its variation
where that is less. So an offset, as from Celsius to kelvin, does not loosen the tolerance.
"""

from mpi4py import MPI

import numpy as np

from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.parallel import greatest, summed
from subdiffx.solver.adaptive.coefficients import Coefficients
from subdiffx.solver.adaptive.comparison import Comparison
from subdiffx.solver.adaptive.events import relative_differences
from subdiffx.solver.adaptive.trial import MeshRequest

# Shares of a quantity's typical size.
_ROUNDING = 1e-13  # below this it is exactly zero
_NOISE = 1e-10  # what the linear solves leave in it, so no smaller error is pursued
_FAINT = 1e-2  # the scale of one that hardly varies, or that cannot be told from zero
_CONSTANT = 100 * _NOISE  # a field that swings by less than this share of its size does not vary at all

_SAFETY = 1.15  # on the estimate. Empirical: test_the_true_error_is_within_the_tolerance
_LIKE_ITS_ERROR = 1.2  # a series of at most so many times the difference cannot be told from zero
_LARGEST = 1e3  # of a relative error, so that summary.json holds no infinity
_TINY = 1e-300
_OFFSET_KINDS = ("mass", "probe", "mean", "level")  # the series that an offset in u shifts by a constant


class SpaceEstimate:
    """The errors of each species, each series and the time of each event. Those are the `names`. Collective.

    Attributes:
        margin: The error over the difference of the two degrees.
        scales: What the error of each name is measured against. A field's is a root mean square.
        peaks: How much each varies over the whole run. Its error in time is in proportion to that.
        faded: Whether each has decayed below `time.tolerance` by the frames, and so may be mere noise.
        levels: The scale of each series and event over its typical size, at most 1.
    """

    def __init__(self, found: Comparison, request: MeshRequest, tolerance: float) -> None:
        self.names, self.species = error_names(found.discrete), len(found.discrete.equations)
        # The saturation assumption: where the solution is rough, as at a crack or in a layer thinner than
        # a cell, the next degree keeps β = p²/(p + 1)² of the error. The difference shows only 1 − β.
        p = found.degree
        self.margin = _SAFETY * (p + 1) ** 2 / (2 * p + 1)
        self._found, self._end = found, float(found.frames[-1])
        self._noise = self.margin * _NOISE / tolerance  # the share of a size of which noise is the tolerance
        self._factor, self._addend = 1.0, 0.0

        field_scales = self._field_scales()
        series_gaps, series_scales, floors, series_peaks = self._of_series()
        self._gaps = self.margin * np.hstack([np.sqrt(found.gaps / found.volume), series_gaps])
        self.scales = np.maximum(np.append(field_scales, series_scales), _TINY)
        self._floors = np.append(np.zeros(self.species), floors)
        self.peaks = np.maximum(np.append(found.swings, series_peaks), self.scales)
        self.faded = self._faded(request.time_tolerance)
        self._add_events()

    @property
    def errors(self) -> Array:
        """Relative to the `scales`, as (groups of frames, names)."""
        return self._relative_to(self.scales)

    @property
    def pursued(self) -> Array:
        """The same, but less for series so small that their own scale is out of reach."""
        return self._relative_to(self.pursued_scales)

    @property
    def pursued_scales(self) -> Array:
        return np.maximum(self.scales, self._floors)

    @property
    def squared_norms(self) -> Array:
        """The scale of each species, in the units of `Comparison.gaps`."""
        return np.maximum(self.scales[: self.species] ** 2 * self._found.volume, _TINY)

    @property
    def pollution(self) -> Array:
        """The part of the errors that arises elsewhere than it shows, as (groups, species)."""
        return self._factor * self.margin * np.sqrt(self._found.pollution / self.squared_norms)

    def allow_for(self, factor: float, addend: float) -> None:
        """An error that the comparison cannot see: each estimate is multiplied, and then raised."""
        self._factor, self._addend = factor, addend

    def write_off(self, names: Mask) -> None:
        """Measure these against what they were before they faded."""
        self.scales = np.where(names, self.peaks, self.scales)

    def _relative_to(self, scales: Array) -> Array:
        return np.minimum(self._gaps, _LARGEST * scales) / scales * self._factor + self._addend

    def _field_scales(self) -> Array:
        found = self._found
        sizes = np.sqrt(found.norms / found.volume)
        variations = np.sqrt(found.variations / found.volume)
        variations = np.max([variations, _FAINT * found.swings, self._noise * sizes], axis=0)
        return np.where(found.swings <= _CONSTANT * sizes, sizes, np.minimum(sizes, variations))

    def _of_series(self) -> tuple[Array, Array, Array, Array]:
        """The differences as (groups, series), the scales, the least scales to pursue, and the peaks."""
        found, described = self._found, self._found.discrete.report.described
        shifted = np.array([column.kind in _OFFSET_KINDS for column in described])
        ranges = np.where(shifted, np.minimum(found.ranges, found.sizes), found.sizes)
        swings = np.broadcast_to(found.swings[:, None], found.magnitudes.shape)
        # What each series would be, given the field's size, its departure from the background, its swing.
        by_size = self._typical(found.magnitudes, found.sizes)
        by_departure = np.minimum(self._typical(found.departures.max(axis=0), ranges), by_size)
        by_swing = self._typical(swings, np.zeros_like(ranges))

        sizes, gaps = found.sizes, found.differences.max(axis=0)
        sizes = np.where(sizes + gaps <= _ROUNDING * by_size, by_size, sizes)
        variations = np.max([ranges, _FAINT * by_departure, _FAINT * by_swing, self._noise * sizes], axis=0)
        constant = np.append(found.swings <= _CONSTANT * np.sqrt(found.norms / found.volume), True)
        varies = ~constant[[-1 if column.species is None else column.species for column in described]]
        scales = np.maximum(np.where(shifted & varies, np.minimum(sizes, variations), sizes), _TINY)

        floors = min(_FAINT, self._noise) * by_size
        vanishing = found.sizes <= _LIKE_ITS_ERROR * gaps
        floors = np.where(vanishing, np.maximum(floors, _FAINT * by_departure), floors)
        pursued = np.maximum(scales, floors)
        self.levels: Array = pursued / np.maximum(by_departure, pursued)
        # On a round shape the two degrees differ in volume, and so in the mass of an offset. That error
        # counts against the size alone.
        differences = np.maximum(found.changes, found.differences * (scales / np.maximum(sizes, scales)))
        return differences, scales, floors, np.maximum(found.ranges, by_swing)

    def _add_events(self) -> None:
        """Each is one more name, with a scale of 1 and an error in its own group alone."""
        found, report = self._found, self._found.discrete.report
        if not (count := len(report.events)):
            return
        uses = np.array(
            [[name in e.node.unknowns for name in report.columns] for e in report.events.values()]
        )
        is_probe = np.array([column.kind == "probe" for column in report.described])
        peaks = self.peaks[self.species :]
        # Two degrees may agree on a probe's time by chance, so its cell's error counts as at a frame.
        of_probes = (uses * is_probe * found.at_events / peaks).max(axis=1)
        errors = np.maximum(relative_differences(*found.events), of_probes)
        # A jump at t = 0 is real if the degrees agree on its height, as for a probe on the boundary.
        disagree = (uses & (found.at_events > _CONSTANT * peaks)).any(axis=1) | np.isnan(found.moments)
        errors[(found.events[0].jumped | found.events[1].jumped) & disagree] = 1
        levels = np.where(uses, found.changed_by_events / peaks, 0).max(axis=1)

        gaps = np.zeros((len(self._gaps), count))
        gaps[-count:] = np.diag(self.margin * errors)
        self._gaps = np.hstack([self._gaps, gaps])
        self.names += [f"events.{name}" for name in report.events]
        self.levels = np.append(self.levels, np.fmin(levels, 1))
        self.scales, self.peaks = (
            np.append(self.scales, np.ones(count)),
            np.append(self.peaks, np.ones(count)),
        )
        self._floors, self.faded = np.pad(self._floors, (0, count)), np.pad(self.faded, (0, count))

    def _faded(self, time_tolerance: float) -> Mask:
        """A series fades with its species, and an integral or a formula with any species."""
        below = self.scales < time_tolerance * self.peaks
        fields = below[: self.species]
        described = self._found.discrete.report.described
        sources = [fields.any() if column.species is None else fields[column.species] for column in described]
        return np.asarray(below & np.append(fields, sources))

    def _typical(self, heights: Array, sizes: Array) -> Array:
        """For each series, a size that it would have if nothing cancelled or decayed.

        That is what fields with these `heights`, as (species, cells), suggest. It is at least the largest
        of the `sizes` among series of the same kind and species.
        """
        discrete = self._found.discrete
        described = discrete.report.described
        volume = discrete.functionals[0].volume
        by_kind = [self._typical_of_species(k, heights[k], volume) for k in range(self.species)]
        kinds = [(column.species, "probe" if column.kind == "mean" else column.kind) for column in described]
        typical: dict[str, float] = {}
        for index, column in enumerate(described):
            if column.species is not None:
                alike = max(size for size, kind in zip(sizes, kinds, strict=True) if kind == kinds[index])
                typical[column.name] = max(by_kind[column.species][column.kind], alike)
            elif column.kind == "integral":
                typical[column.name] = self._typical_integral(column.name, heights, volume)
        # A formula is as small as the other series make it, unless it vanishes by cancellation.
        vanishing = self._found.sizes <= _LIKE_ITS_ERROR * self._found.differences.max(axis=0)
        found = np.array([typical.get(column.name, 0.0) for column in described])
        for index, column in enumerate(described):
            if column.kind == "formula" and vanishing[index]:
                uses = discrete.report.series[column.name].node.unknowns
                found[index] = max((typical.get(name, 0.0) for name in uses), default=0.0)
        return found

    def _typical_of_species(self, species: int, heights: Array, volume: float) -> dict[str, float]:
        """By kind of series. A flux is D·mean/L through the area volume/L, and an inflow is that times tᵅ."""
        found, comm, space = self._found, self._found.comm, self._found.space
        height = float(greatest(comm, heights.max(initial=0, keepdims=True))[0])
        mean = comm.allreduce(heights @ found.cells.volumes) / found.volume
        value = comm.allreduce(found.magnitudes[species].max(initial=0), MPI.MAX)
        at = Coefficients(found.discrete, species, space.cells, found.cells.centres, self._end, value)
        diffusivity = comm.allreduce(np.nan_to_num(at.diffusivity).min(initial=np.inf), MPI.MIN)
        length = float(np.ptp(space.domain._bounds, axis=1).max())
        flux = diffusivity * mean * volume / length**2
        inflow = flux * self._end ** (found.discrete.equations[species].order or 1)
        values = dict.fromkeys(("probe", "mean", "level"), height)
        return values | {"mass": mean * volume, "flux": flux, "inflow": inflow, "withdrawn": 0.0}

    def _typical_integral(self, name: str, heights: Array, volume: float) -> float:
        """The integral of the integrand's magnitude, by the midpoint rule."""
        found, discrete = self._found, self._found.discrete
        variables = {"t": self._end, **dict(zip("xyz", found.cells.centres, strict=True))}
        variables |= {UNKNOWN + species: heights[k] for k, species in enumerate(discrete.statement.names)}
        values = np.nan_to_num(abs(evaluate(discrete.report.integrals[name].node, variables)), posinf=0)
        total = summed(found.comm, np.sum(values * found.cells.volumes, keepdims=True))[0]
        return float(total * volume / found.volume)


def error_names(discrete: Discrete) -> list[str]:
    """The species, and then the series. A probe may have taken the name of a species."""
    columns = discrete.report.columns
    return [*(f"{name} (field)" if name in columns else name for name in discrete.statement.names), *columns]
