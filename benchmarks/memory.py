"""Peak memory for each unknown: the slope between two meshes, and what is left at none."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import cases, processes
from benchmarks.tables import table

_STEPS = 70  # enough to fill the history's blocks


def measure(quick: bool, folder: Path) -> Iterator[str]:
    rows = []
    for dim, sizes in ({2: (8, 48), 3: (4, 10)} if quick else {2: (256, 512), 3: (30, 52)}).items():
        for source in (cases.product, cases.moving):
            runs = [processes.subdiffx_run(cases.case(dim, cells, source(dim), _STEPS)) for cells in sizes]
            (few, low), (many, high) = ((run.summary["unknowns"], run.peak_bytes) for run in runs)
            slope = (high - low) / (many - few)
            peaks = f"{low / 1e6:,.0f} and {high / 1e6:,.0f}"
            fixed = (low - slope * few) / 1e6
            rows.append([f"{dim}D", source.__name__, f"{few:,} and {many:,}", peaks, slope / 1e3, fixed])
    yield table(["Mesh", "Source", "Unknowns", "Peak MB", "kB for each unknown", "Fixed MB"], rows)
