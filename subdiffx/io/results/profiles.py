"""The field along lines, at the frame times: profiles.csv and profiles.png."""

from collections.abc import Mapping

import numpy as np

from subdiffx.forms.functionals import located, position
from subdiffx.forms.geometry import bounding_box, point_matrix
from subdiffx.forms.space import Space
from subdiffx.io.cases.output import Line
from subdiffx.io.tables import csv_rows
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed

HEADER = "profile,t,distance,x,y,z,u\n"


class Profiles:
    """Samples fields along `lines`. An interval without any gets one, named x. Collective.

    Where a line crosses a hole, the value is not a number.
    """

    def __init__(self, space: Space, lines: Mapping[str, Line], notes: list[str]) -> None:
        self._comm = space.comm
        self.points: dict[str, Array] = {}
        for name, line in lines.items():
            ends = [(f"output.profiles.{name}.from", line.start), (f"output.profiles.{name}.to", line.stop)]
            located(space, ends, notes)
            start, stop = (position(space, *end) for end in ends)
            self.points[name] = np.linspace(start, stop, line.points)
        if not lines and space.gdim == 1:
            self.points["x"] = np.linspace(*bounding_box(space.mesh), Line.points)
        self.width = sum(map(len, self.points.values()))
        if self.points:
            self._rows, distances = point_matrix(space.V, np.vstack(list(self.points.values())))
            self._holes = np.isinf(distances)

    def sample(self, field: Array) -> Array:
        """The values along all lines, one after the other. Collective."""
        return (
            np.where(self._holes, np.nan, summed(self._comm, self._rows @ field))
            if self.points
            else field[:0]
        )

    def split(self, samples: Array) -> dict[str, Array]:
        """Each line's columns of the samples."""
        stops = np.cumsum([len(points) for points in self.points.values()])
        return dict(zip(self.points, np.split(samples, stops[:-1], axis=-1), strict=True))

    def rows(self, times: Array, samples: Array) -> str:
        """The lines of profiles.csv for some frames."""
        places = {
            name: [",".join(map(repr, row)) for row in np.column_stack([distance(points), points]).tolist()]
            for name, points in self.points.items()
        }
        lines = []
        for t, sample in zip(times.tolist(), samples, strict=True):
            for name, values in self.split(sample).items():
                start = csv_rows([[name, t]])[:-1]
                lines += [
                    f"{start},{at},{u!r}\n" for at, u in zip(places[name], values.tolist(), strict=True)
                ]
        return "".join(lines)


def distance(points: Array) -> Array:
    """How far each point of a line is from its first."""
    lengths: Array = np.linalg.norm(points - points[0], axis=1)
    return lengths
