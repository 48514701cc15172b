"""Tables 1 to 6. The row labelled n holds the distance at t = 1 between the runs with n/2 and n."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import resources

from mpi4py import MPI

from subdiffx.studies.paper import examples, nodes
from subdiffx.studies.paper.scheme import Setup, final_values
from subdiffx.studies.paper.sharing import shared_out

CELLS, STEPS = 64, 32  # of whichever a table does not refine


@dataclass(frozen=True)
class PaperRow:
    """A row of a table. The first of each series has no rate."""

    alpha: float
    grading: float
    scheme: str
    n: int
    error: float
    rate: float | None


@dataclass(frozen=True)
class PaperTable:
    """`in_time` says whether n counts steps, or cells on each axis."""

    number: int
    example: examples.Example
    in_time: bool

    def published(self) -> list[PaperRow]:
        """The rows as the paper prints them."""
        text = resources.files(__package__).joinpath("published.csv").read_text(encoding="utf-8")
        return [
            PaperRow(
                float(line["alpha"]),
                float(line["grading"]),
                line["scheme"],
                int(line["n"]),
                float(line["error"]),
                float(line["rate"]) if line["rate"] else None,
            )
            for line in csv.DictReader(text.splitlines())
            if int(line["table"]) == self.number
        ]

    def computed(self, rows: Sequence[PaperRow], comm: MPI.Comm) -> list[PaperRow]:
        """These rows, with our errors and rates in place of theirs. Collective."""
        pairs = [(self._setup(row, row.n // 2), self._setup(row, row.n)) for row in rows]
        values = shared_out(comm, final_values, (setup for pair in pairs for setup in pair))
        errors = {fine: nodes.distance(self.example, values[coarse], values[fine]) for coarse, fine in pairs}
        return [
            replace(
                row,
                error=errors[fine],
                rate=math.log2(errors[coarse] / errors[fine]) if coarse in errors else None,
            )
            for row, (coarse, fine) in zip(rows, pairs, strict=True)
        ]

    def _setup(self, row: PaperRow, n: int) -> Setup:
        cells, steps = (CELLS, n) if self.in_time else (n, STEPS)
        return Setup(self.example, row.alpha, cells, steps, row.grading, row.scheme)


TABLES = {
    "1": PaperTable(1, examples.EXAMPLE_1, in_time=True),
    "2": PaperTable(2, examples.EXAMPLE_2, in_time=True),
    "3": PaperTable(3, examples.EXAMPLE_3, in_time=True),
    "4": PaperTable(4, examples.EXAMPLE_3, in_time=False),
    "5": PaperTable(5, examples.EXAMPLE_4, in_time=True),
    "6": PaperTable(6, examples.EXAMPLE_4, in_time=False),
}
