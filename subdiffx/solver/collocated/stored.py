"""Collocation's part of a checkpoint. The names here are a file format.

The record has "tolerances", "control", "rejections", "passes", "notes" and "warnings". For the solution i,
of which 0 is the reported one, the arrays are

    field/track-i                      its value
    field/track-i-k, cells/track-i-k   the past of its store k, on the nodes or at the quadrature points
    inflow-k, inflow-i-k               the past of the inflows of the species k, for i = 0 and for others

and once for the run: "peaks" and "variations" of `Scales`, "foresight-…", "errors" and "series".
"""

from typing import Any

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.checks import Checks
from subdiffx.solver.collocated.march import March
from subdiffx.solver.collocated.scales import Foresight
from subdiffx.solver.collocated.tolerances import Tolerances
from subdiffx.solver.seam import EngineState

_CONTROL = ("first_share", "time", "origin", "proposal", "last_step", "last_error")


def saved(march: March, checks: Checks) -> EngineState:
    tolerances, scales, series = march.tolerances, march.scales, checks.series
    record = {
        "tolerances": {"degree": tolerances.degree, "local": tolerances.local, "tail": tolerances.tail},
        "control": {name: getattr(march.control, name) for name in _CONTROL},
        "rejections": march.rejections,
        "notes": checks.notes,
    }
    arrays = {
        "peaks": scales.sizes,
        "variations": scales.variations,
        "foresight-times": scales.foresight.times,
        "foresight-sizes": scales.foresight.sizes,
        "foresight-variations": scales.foresight.variations,
        "errors": checks.errors,
        "series": np.array([series.errors, series.lows, series.highs, series.foreseen, series.compared]),
    }
    for i, (solution, readout) in enumerate(zip(march.solutions, march.readouts, strict=True)):
        arrays[f"field/track-{i}"] = solution.value
        arrays |= {f"{d.prefix}/track-{i}-{k}": d.state() for k, d in enumerate(solution.derivatives)}
        arrays |= {_inflow(i, k): inflow.state() for k, inflow in enumerate(readout.inflows)}
    return EngineState(arrays, record)


def tolerances_of(record: dict[str, Any]) -> Tolerances:
    if "aim" in record:  # format 2
        return Tolerances(record["aim"]["degree"], record["aim"]["local"])
    given = record["tolerances"]
    return Tolerances(given["degree"], given["local"], given["tail"])


def foresight_of(arrays: dict[str, Array]) -> Foresight | None:
    """None in format 2."""
    if "foresight-times" not in arrays:
        return None
    return Foresight(arrays["foresight-times"], arrays["foresight-sizes"], arrays["foresight-variations"])


def restore(march: March, checks: Checks, state: EngineState, times: Array) -> None:
    """Bring a new march, with the stored tolerances, to the last of the `times`.

    Format 2 measured errors against the peaks alone, so such a run goes on doing that. It has no inflows
    of the basic solution, so their errors are not estimated.
    """
    arrays, record, series = state.arrays, state.record, checks.series
    control = {"first_share": record["control"].get("share")} | record["control"]
    for name in _CONTROL:
        setattr(march.control, name, control[name])
    march.times, march.rejections = times.tolist(), record["rejections"]
    march.scales.sizes, march.scales.variations = arrays["peaks"], arrays.get("variations", arrays["peaks"])
    checks.errors, checks.notes = arrays["errors"], record["notes"]
    if "series" in arrays:
        series.errors, series.lows, series.highs, series.foreseen, compared = arrays["series"]
        series.compared = compared > 0
    else:
        series.compared = ~series.is_inflow
        if march.readouts[0].is_tempered:
            checks.notes.append(
                "this run was begun with format 2, whose inflows left out the tempering, so the inflow "
                "columns are wrong. Run it again from t = 0, with --overwrite."
            )
    for i, (solution, readout) in enumerate(zip(march.solutions, march.readouts, strict=True)):
        solution.value = arrays[f"field/track-{i}"]
        for k, derivative in enumerate(solution.derivatives):
            derivative.restore(arrays[f"{derivative.prefix}/track-{i}-{k}"], control["last_step"])
        for k, inflow in enumerate(readout.inflows):
            if _inflow(i, k) in arrays:
                inflow.restore(arrays[_inflow(i, k)], control["last_step"])


def _inflow(solution: int, species: int) -> str:
    return f"inflow-{solution}-{species}" if solution else f"inflow-{species}"
