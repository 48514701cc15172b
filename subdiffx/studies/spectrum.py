"""`subdiffx modes`: the lowest eigenpairs of a case, as a table, as a picture and for ParaView."""

import numpy as np

from subdiffx.forms.discrete import Discrete
from subdiffx.io.cases.case import Case
from subdiffx.io.results.drawing import write_modes_picture
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import presentation_of
from subdiffx.io.results.view import View
from subdiffx.io.results.xdmf import FieldFiles
from subdiffx.io.tables import csv_rows
from subdiffx.runtime import checks, limits
from subdiffx.runtime.console import Console
from subdiffx.solver.adaptive.layout import with_borders
from subdiffx.solver.spectrum import spectrum_of

FILES = ("modes.csv", "modes.xdmf", "modes.h5", "modes.png")
_DRAWN = 8


def write_modes(case: Case, count: int, folder: Folder, console: Console) -> None:
    """A mode's number is its time in ParaView. Collective."""
    count = checks.whole("--count", count, 1, limits.MODES)
    discrete = Discrete(with_borders(case.problem, case.method.degree), case.method.degree)
    spectrum = spectrum_of(discrete, count, case.method.petsc)
    console.warn(*discrete.cache.notes)
    eigenvalues, scales = spectrum.eigenvalues, spectrum.time_scales
    rows = list(zip(range(1, eigenvalues.size + 1), eigenvalues.tolist(), scales.tolist(), strict=True))
    folder.write("modes.csv", lambda: csv_rows([("mode", "eigenvalue", "time_scale"), *rows]))
    if rows:
        fields = FieldFiles(folder, "modes", view := View(discrete), np.arange(1.0, len(rows) + 1))
        fields.create()
        for vector in spectrum.vectors:
            fields.add({"u": view.function(vector)})
        fields.publish()
        lowest = [view.function(vector) for vector in spectrum.vectors[:_DRAWN]]
        shown = presentation_of(discrete, {}, case.output.labels, case.output.title, [])
        write_modes_picture(folder, "modes.png", shown, eigenvalues, lowest, view.regions)

    console.say(f"{'mode':>5} {'eigenvalue λ':>18} {'time scale':>22}")
    console.say("\n".join(f"{mode:>5} {value:>18.10g} {scale:>22.4g}" for mode, value, scale in rows))
    if (eigenvalues < 0).any():
        console.say("A mode with a negative eigenvalue grows.")
    if len(rows) > count:
        console.say(f"These are {len(rows)} modes, since {count} would split a multiple eigenvalue.")
    elif len(rows) < count:
        console.say(f"The mesh has only {len(rows)} free unknowns, and as many modes.")
    console.say(f"Results: {folder.path}")
