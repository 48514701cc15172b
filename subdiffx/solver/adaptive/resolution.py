"""The look that every run takes at its frames, to see whether the mesh resolves them."""

from mpi4py import MPI

import numpy as np
from dolfinx import la

from subdiffx.forms.discrete import Discrete
from subdiffx.forms.fineness.roughness import Roughness
from subdiffx.forms.geometry import place
from subdiffx.runtime.arrays import Array
from subdiffx.solver.adaptive.coefficients import Coefficients
from subdiffx.solver.seam import Batch

ALARM = 0.02  # the estimated error in L², relative to the frame's norm
_FRAMES = 4
_GENTLE = 0.05  # a field that changes by less than this share of its size within every cell is resolved
# A frame counts as at least this share of the largest, and of the initial data: it may be mere noise.
_OF_LARGEST, _OF_INITIAL = 0.1, 1e-3
_CELLS_PER_LAYER = {1: 5.0, 2: 1.5, 3: 0.8}  # by degree
COLUMNS = 8  # of a finding: t, species, largest value, error, size that would do, x, y, z


class Resolution:
    """Looks at the first of the `times`, the last, and a few between. All collective.

    Attributes:
        findings: A row for each frame and species that it has looked at.
    """

    def __init__(self, discrete: Discrete, times: Array, findings: Array | None = None) -> None:
        self._discrete, self._space = discrete, discrete.space
        self.findings = np.zeros((0, COLUMNS)) if findings is None else findings
        picks = np.linspace(0, 1, _FRAMES) ** 1.5 * (times.size - 1)
        self._times = np.append(0, times[np.unique(picks.round().astype(int))])
        self._roughness: dict[int, Roughness] = {}
        self._entries = la.vector(self._space.V.dofmap.index_map)

    def look(self, batch: Batch) -> None:
        if not batch.times.size:
            return
        for t in self._times[(self._times >= batch.times[0]) & (self._times <= batch.times[-1])].tolist():
            rows = [self._finding(t, species, field) for species, field in enumerate(batch.fields(t))]
            self.findings = np.vstack([self.findings, *rows])

    def errors(self) -> Array:
        """The estimate for each finding, once small frames are allowed for."""
        t, species, largest, errors = self.findings[:, :4].T
        floors = np.zeros(len(self._discrete.equations))
        np.maximum.at(floors, species.astype(int), largest * np.where(t > 0, _OF_LARGEST, _OF_INITIAL))
        return errors * largest / np.maximum(np.maximum(largest, floors[species.astype(int)]), 1e-300)

    def notes(self) -> list[str]:
        errors = self.errors()
        if not (failed := errors > ALARM).any():
            return []
        t, species, _, _, _, *point = self.findings[errors.argmax()]
        name = self._discrete.equations[int(species)].name
        size = f"{self.findings[failed, 4].min():.1g}"
        where = place(np.array(point), self._space.gdim, 4)
        return [
            f"the mesh does not resolve {name} at t = {t:.4g}, near {where}: its error in space may be "
            f"{min(100 * errors.max(), 100):.0f} % or more. Make the cells there at most {size} long, or "
            "give mesh.tolerance."
        ]

    def _finding(self, t: float, species: int, field: Array) -> Array:
        space, comm, finding = self._space, self._space.comm, np.zeros(COLUMNS)
        finding[:3] = t, species, (largest := comm.allreduce(abs(field).max(initial=0), MPI.MAX))
        if t == 0 or not 0 < largest < np.inf:
            return finding
        self._entries.array[: space.size] = field / largest
        self._entries.scatter_forward()
        entries, (first, *others) = self._entries.array, space.V.dofmap.list[: space.cells.size].T
        corner = entries.take(first)
        change = max(abs(entries.take(dofs) - corner).max(initial=0) for dofs in others)
        if comm.allreduce(change, MPI.MAX) < _GENTLE:
            return finding

        if species not in self._roughness:
            self._roughness[species] = Roughness(space, self._discrete.equations[species])
        squares, norm = (roughness := self._roughness[species]).squares(entries)
        finding[3] = error = np.sqrt(comm.allreduce(squares.sum()) / norm)
        if error > ALARM:
            worst = (-1.0, 0.0, 0.0, 0.0, 0.0)
            if squares.size:
                cell = int(squares.argmax())
                place, degree = roughness.cells.centres[:, cell], space.V.element.basix_element.degree
                size = roughness.cells.sizes[cell] * (0.2 * ALARM / error) ** (1 / (degree + 1))
                # The field cannot show how thin a layer within a cell is.
                here = Coefficients(self._discrete, species, np.array([cell]), place[:, None], t, largest)
                if (layer := here.layer[0]) < roughness.cells.sizes[cell]:
                    size = min(size, layer / _CELLS_PER_LAYER[degree])
                worst = (squares[cell], size, *place)
            finding[4:] = max(comm.allgather(worst))[1:]
        return finding
