"""The look that every run takes at its frames, to see whether the mesh resolves them.

Errors are measured against how much a field varies, never against its size. So neither an offset nor a
change of units changes a warning.
"""

from mpi4py import MPI

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.fineness.roughness import Roughness
from subdiffx.forms.geometry import place
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import greatest, summed, worst
from subdiffx.solver.adaptive.coefficients import Coefficients
from subdiffx.solver.adaptive.layout import MeshRecord
from subdiffx.solver.seam import Batch

ALARM = 0.02  # the estimated error in L², over the field's standard deviation
_AIM = 0.2 * ALARM  # the error for which a size of cells is advised
_FRAMES = 4  # that are looked at, so that the look costs little beside the run
_GENTLE = 0.05  # a field that changes by less than this share of its range within every cell is resolved
# A frame that hardly varies may be mere noise. So its variation counts as at least these shares: of the
# largest at the frames, of the largest since t = 0, and of the field's mean, in which the solves round.
_OF_FRAMES, _OF_RUN, _OF_MEAN = 0.1, 1e-3, 1e-7
_CELLS_PER_LAYER = {1: 5.0, 2: 1.5, 3: 0.8}  # by degree: so many follow exp(−x/layer) to within `_AIM`

# The columns of a finding, which checkpoints store. Format 2 has no mean, and the largest value in place
# of the deviation. The error is relative to that column.
_TIME, _SPECIES, _DEVIATION, _ERROR, _CELL_SIZE, _POINT, _MEAN = 0, 1, 2, 3, 4, slice(5, 8), 8
_COLUMNS = 9


class Spread:
    """The mean and the standard deviation of fields over the domain, with the nodes' volumes as weights."""

    def __init__(self, discrete: Discrete) -> None:
        volumes = abs(discrete.functionals[0].row("mass"))
        self._comm = discrete.comm
        self._weights = volumes / discrete.comm.allreduce(volumes.sum())

    def of(self, fields: Array) -> tuple[Array, Array]:
        """From (species, owned nodes) to one of each for every species. Collective."""
        means = summed(self._comm, fields @ self._weights)
        offsets = fields - means[:, None]
        units = greatest(self._comm, abs(offsets).max(axis=1, initial=1e-300))  # so that no square overflows
        return means, units * np.sqrt(summed(self._comm, (offsets / units[:, None]) ** 2 @ self._weights))


def picked_frames(count: int) -> Indices:
    """The first of so many frames, the last, and a few between. Early ones are the hardest to resolve."""
    return np.unique((np.linspace(0, 1, _FRAMES) ** 1.5 * (count - 1)).round().astype(int))


class Resolution:
    """Looks at t = 0 and at some of the `frames`. All collective.

    Attributes:
        findings: A row for each time and species that it has looked at.
    """

    def __init__(self, discrete: Discrete, frames: Array, findings: Array | None = None) -> None:
        self._discrete, self._space, self._spread = discrete, discrete.space, Spread(discrete)
        findings = np.zeros((0, _COLUMNS)) if findings is None else findings
        self.findings = np.pad(findings, [(0, 0), (0, _COLUMNS - findings.shape[1])], constant_values=np.nan)
        self._times = np.append(0, frames[picked_frames(frames.size)])
        self._roughness: dict[int, Roughness] = {}

    def look(self, batch: Batch, series: Array | None = None) -> None:
        """The `series` of the batch play no part."""
        if not batch.times.size:
            return
        for t in self._times[(self._times >= batch.times[0]) & (self._times <= batch.times[-1])].tolist():
            self.look_at(t, batch.fields(t))

    def look_at(self, t: float, fields: Array) -> None:
        """At one time, such as that of an event. `fields` are (species, owned nodes)."""
        rows = np.zeros((len(fields), _COLUMNS))
        rows[:, _TIME], rows[:, _SPECIES] = t, np.arange(len(fields))
        rows[:, _MEAN], rows[:, _DEVIATION] = self._spread.of(fields)
        for row, field in zip(rows, fields, strict=True):
            if t > 0 and _OF_MEAN * ALARM * abs(row[_MEAN]) < row[_DEVIATION] < np.inf:
                self._judge(row, field)
        self.findings = np.vstack([self.findings, rows])

    def record(self) -> MeshRecord:
        """The name is a file format."""
        return {"findings": self.findings}

    def summary(self) -> dict[str, object]:
        """An alarm is no estimate, so it adds nothing to summary.json."""
        return {}

    def notes(self) -> list[str]:
        errors = self._errors()
        if not (failed := errors > ALARM).any():
            return []
        finding = self.findings[errors.argmax()]
        name = self._discrete.equations[int(finding[_SPECIES])].name
        where = place(finding[_POINT], self._space.gdim, 4)
        return [
            f"the mesh does not resolve {name} at t = {finding[_TIME]:.4g}, near {where}: its error in space "
            f"may be {min(100 * errors.max(), 100):.0f} % of its variation or more. Make the cells there at "
            f"most {self.findings[failed, _CELL_SIZE].min():.1g} long, or give mesh.tolerance."
        ]

    def _errors(self) -> Array:
        """The estimate for each finding, once frames that hardly vary are allowed for."""
        errors = np.zeros(len(self.findings))
        for species in np.unique(self.findings[:, _SPECIES]):
            mine = self.findings[:, _SPECIES] == species
            own = self.findings[mine]
            floor = max(
                _OF_FRAMES * _variation(own[own[:, _TIME] > 0]),
                _OF_RUN * _variation(own),
                _OF_MEAN * np.nan_to_num(abs(own[:, _MEAN])).max(),
                1e-300,
            )
            errors[mine] = own[:, _ERROR] * own[:, _DEVIATION] / np.maximum(own[:, _DEVIATION], floor)
        return errors

    def _judge(self, finding: Array, field: Array) -> None:
        """Fill in the error, and if it is alarming the worst place and a size of cells that would do."""
        space, species = self._space, int(finding[_SPECIES])
        entries = space.function((field - finding[_MEAN]) / finding[_DEVIATION]).x.array
        first, *others = space.V.dofmap.list[: space.cells.size].T
        corner = entries.take(first)
        step = max(abs(entries.take(dofs) - corner).max(initial=0) for dofs in others)
        step, above, below = greatest(
            space.comm, np.array([step, entries.max(initial=0), -entries.min(initial=0)])
        )
        if step < _GENTLE * (above + below):
            return

        if species not in self._roughness:
            self._roughness[species] = Roughness(space, self._discrete.equations[species])
        roughness = self._roughness[species]
        squares, norm = roughness.squares(entries)
        finding[_ERROR] = error = np.sqrt(space.comm.allreduce(squares.sum()) / norm)
        if error <= ALARM:
            return
        largest = space.comm.allreduce(abs(field).max(initial=0), MPI.MAX)
        candidates = []
        if squares.size:
            cell = int(squares.argmax())
            size = self._size_that_would_do(finding, cell, largest)
            candidates.append((squares[cell], size, *roughness.cells.centres[:, cell]))
        found = worst(space.comm, candidates)
        assert found is not None
        finding[_CELL_SIZE], finding[_POINT] = found[1], found[2:]

    def _size_that_would_do(self, finding: Array, cell: int, largest: float) -> float:
        """The error falls like hᵖ⁺¹. How thin a layer within the cell is, only the coefficients can tell."""
        species, degree = int(finding[_SPECIES]), self._space.V.element.basix_element.degree
        cells = self._roughness[species].cells
        size = cells.sizes[cell] * (_AIM / finding[_ERROR]) ** (1 / (degree + 1))
        chosen = np.array([cell])
        here = Coefficients(
            self._discrete, species, chosen, cells.centres[:, chosen], finding[_TIME], largest
        )
        layer = here.layer[0]
        return float(min(size, layer / _CELLS_PER_LAYER[degree]) if layer < cells.sizes[cell] else size)


def _variation(findings: Array) -> float:
    """That of one species among these findings: in space, or of its mean in time."""
    means = findings[~np.isnan(findings[:, _MEAN]), _MEAN]
    return float(max(findings[:, _DEVIATION].max(initial=0), np.ptp(means) if means.size else 0))
