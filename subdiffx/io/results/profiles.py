"""Fields along lines, at the frame times: profiles.csv."""

from collections.abc import Mapping, Sequence

import numpy as np
from dolfinx import fem

from subdiffx.forms.geometry import point_matrix
from subdiffx.io.cases.output import Line
from subdiffx.io.results.view import Fields
from subdiffx.io.tables import csv_rows, number_rows
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed


class Profiles:
    """Samples the fields `names` along `lines`, whose ends have three coordinates. Collective.

    Where a line crosses a hole, the value is not a number.
    """

    def __init__(self, V: fem.FunctionSpace, names: Sequence[str], lines: Mapping[str, Line]) -> None:
        self._comm, self.names = V.mesh.comm, list(names)
        self.points = {name: np.linspace(line.start, line.stop, line.points) for name, line in lines.items()}
        self.width = len(names) * sum(map(len, self.points.values()))
        if self.points:
            self._rows, distances = point_matrix(V, np.vstack(list(self.points.values())))
            self._holes = np.isinf(distances)

    def sample(self, fields: Fields) -> Array:
        """For one field after the other, the values along all lines. Collective."""
        if not self.points:
            return np.zeros(0)
        shares = [self._rows @ fields[name].x.array[: self._rows.shape[1]] for name in self.names]
        return np.where(self._holes, np.nan, summed(self._comm, np.array(shares))).ravel()

    def split(self, samples: Array) -> dict[str, Array]:
        """For each line, an array over frames, fields and points. `samples` has a row for each frame."""
        stops = np.cumsum([len(points) for points in self.points.values()])
        stacked = samples.reshape(len(samples), len(self.names), stops[-1])
        return dict(zip(self.points, np.split(stacked, stops[:-1], axis=-1), strict=True))

    @property
    def header(self) -> str:
        return csv_rows([["profile", "t", "distance", "x", "y", "z", *self.names]])

    def rows(self, times: Array, samples: Array) -> str:
        """The lines of profiles.csv for some frames."""
        places = {n: number_rows(np.column_stack([distance(p), p])).split() for n, p in self.points.items()}
        split, lines = self.split(samples), []
        for frame, t in enumerate(times.tolist()):
            for name, values in split.items():
                start, ends = csv_rows([[name, t]])[:-1], number_rows(values[frame].T).split()
                lines += [f"{start},{at},{end}\n" for at, end in zip(places[name], ends, strict=True)]
        return "".join(lines)


def distance(points: Array) -> Array:
    """How far each point of a line is from its first."""
    lengths: Array = np.linalg.norm(points - points[0], axis=1)
    return lengths
