"""Printing and writing our figures beside the published ones."""

from collections.abc import Callable, Iterable, Sequence

from mpi4py import MPI

from subdiffx.io.tables import csv_rows
from subdiffx.studies.paper import distances, figure, tables
from subdiffx.studies.paper.examples import Example
from subdiffx.studies.paper.items import FIGURE, files, select

type Write = Callable[[str, Callable[[], bytes | str]], object]
type Say = Callable[[str], object]

COLUMNS = ("alpha", "grading", "scheme", "n", "error", "rate", "published_error", "published_rate")


def reproduce(items: list[str], comm: MPI.Comm, write: Write, say: Say) -> None:
    """Compute the items that `select` accepts. Collective, and every rank calls `write` and `say`.

    Args:
        write: Takes a file's name, and a function that gives its contents.
        say: Takes text to print.
    """
    chosen = select(items)
    # An example's distances follow the last of its tables.
    last = {tables.TABLES[item].example: item for item in chosen if item != FIGURE}
    for item, name in zip(chosen, files(chosen), strict=True):
        if item == FIGURE:
            _figure(name, comm, write, say)
            continue
        table = tables.TABLES[item]
        _table(table, name, comm, write, say)
        if table.example.modes and last[table.example] == item:
            _distances(table.example, comm, say)


def _table(table: tables.PaperTable, name: str, comm: MPI.Comm, write: Write, say: Say) -> None:
    refined = f"n steps on {tables.CELLS} cells" if table.in_time else f"{tables.STEPS} steps on n cells"
    say(f"Table {table.number}: {table.example.name}, {refined}{' a side' * (table.example.dim > 1)}")
    published = table.published()
    pairs = list(zip(table.computed(published, comm), published, strict=True))
    rows = [(a.alpha, f"{a.grading:g}", a.scheme, a.n, a.error, a.rate, b.error, b.rate) for a, b in pairs]
    write(name, lambda: csv_rows([COLUMNS, *rows]))

    gaps = [100 * (a.error / b.error - 1) for a, b in pairs]
    lines = [
        (*row[:4], f"{a.error:.4e}", f"{b.error:.4e}", f"{gap:+z.2f} %", _rate(a.rate, 3), _rate(b.rate, 2))
        for row, (a, b), gap in zip(rows, pairs, gaps, strict=True)
    ]
    say(_aligned((*COLUMNS[:5], "published", "difference", "rate", "published"), lines))
    rates = [abs(a.rate - b.rate) for a, b in pairs if a.rate is not None and b.rate is not None]
    say(f"Largest differences: {max(map(abs, gaps)):.2f} % in an error, {max(rates):.3f} in a rate.\n")


def _distances(example: Example, comm: MPI.Comm, say: Say) -> None:
    say(f"{example.name} against its exact solution at t = 1, after {distances.STEPS} steps")
    lines = [
        (
            row.alpha,
            row.cells,
            *(f"{value:.4f}" for value in (row.exact_centre, row.published_centre, row.default_centre)),
            *(f"{value:.4e}" for value in (row.published, row.default)),
        )
        for row in distances.distances(example, comm)
    ]
    forms = ("published form", "default")
    say(_aligned(("alpha", "cells", "centre: exact", *forms, f"distance: {forms[0]}", forms[1]), lines))
    say(
        "The published form applies the Laplacian before it projects. These data do not vanish on the\n"
        "boundary, so it converges to another function. `subdiffx run` does not use that form.\n"
    )


def _figure(name: str, comm: MPI.Comm, write: Write, say: Say) -> None:
    say(f"Figure 1: u = t^0.1 sin x at x = pi/2, {figure.STEPS} steps on {figure.CELLS} cells")
    curves = figure.curves(comm)
    write(name, lambda: figure.drawn(curves))
    lines = [(curve.depth, f"{curve.roughness:.2e}", f"{curve.errors.max():.2e}") for curve in curves]
    say(_aligned(("m", "largest second difference of V", "largest error of U"), lines) + "\n")


def _rate(rate: float | None, digits: int) -> str:
    return "" if rate is None else f"{rate:.{digits}f}"


def _aligned(header: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    cells = [list(map(str, line)) for line in (header, *lines)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)).rstrip() for line in cells)
