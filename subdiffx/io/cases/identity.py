"""What makes two runs the same problem, so that one may continue the other."""

import json
from typing import Any

import numpy as np
from dolfinx.mesh import compute_midpoints

from subdiffx.expressions.parser import normalised
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.syntax import Section
from subdiffx.meshes import Domain
from subdiffx.runtime.errors import InputError, shown
from subdiffx.runtime.parallel import summed

_FREE_TO_CHANGE = (
    "mesh.file",
    "method.petsc",
    "output.checkpoint_seconds",
    "output.labels",
    "output.title",
    "output.animation",
)
_DIRECTION = np.array([1, 0.7548776662466927, 0.5698402909980532])


def identity(case: Case) -> Section:
    """Every setting that affects the results, by its key, and sums that pin down the mesh. Collective."""
    understood = json.loads(json.dumps(case.understood()))
    for table in understood.get("tables", {}).values():
        del table["file"]  # its numbers count, and not where they are kept
    # Probes are columns, so their order counts too.
    settings = _flat(understood) | {"the series": case.observed.columns}
    settings["the profiles"] = list(case.output.profiles)
    settings |= {
        f"the {key}": list(understood[key])
        for key in ("species", "regions", "reservoirs")
        if key in understood
    }
    kept = {key: value for key, value in settings.items() if not key.startswith(_FREE_TO_CHANGE)}
    return {"settings": kept, "mesh": _fingerprint(case.problem.domain)}


def require_same(earlier: Section, now: Section, where: str) -> None:
    """Refuse to continue a different problem, and name the first difference."""
    remedy = "Restore the case, or start again with --overwrite."
    then, given = earlier["settings"], now["settings"]
    for key in {**given, **then}:
        if _plain(then.get(key)) != _plain(given.get(key)):
            was, new = (shown(s[key]) if key in s else "not given" for s in (then, given))
            key = "output.times (or output.frames)" if key == "output.times" else key
            raise InputError(
                f"{where} belongs to a different problem: {key} was {was}, and is {new}. {remedy}"
            )
    for part in {**now["mesh"], **earlier["mesh"]}:
        a, b = (mesh.get(part, [-1, 0, 0]) for mesh in (earlier["mesh"], now["mesh"]))
        if a[0] != b[0] or abs(a[1] - b[1]) > 1e-11 * a[2]:
            raise InputError(f"{where} belongs to a different problem: the mesh differs in {part}. {remedy}")


def _flat(table: Section, prefix: str = "") -> Section:
    flat: Section = {}
    for key, value in table.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _plain(value: Any) -> Any:
    """A value without its spacing, typography and last digits, which may differ between machines."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, str):
        return "".join(normalised(value).split())
    return f"{value:.14g}" if isinstance(value, int | float) else value


def _fingerprint(domain: Domain) -> dict[str, list[float]]:
    """For the cells and for each group: a count, an erratic sum of places, and the size of its rounding."""
    mesh, comm = domain.mesh, domain.mesh.comm
    tdim = mesh.topology.dim
    count = mesh.topology.index_map(tdim).size_local
    heights, nodes = mesh.geometry.x @ _DIRECTION, mesh.geometry.dofmaps[0][:count]
    terms = sum((heights[column] * np.sqrt(2 + k) for k, column in enumerate(nodes.T)), np.zeros(count))
    terms *= np.asarray(mesh.topology.original_cell_index[:count]) * 7919 % 1009 - 504.5
    parts = {"its cells": terms} | {
        f"the region {name}": terms[domain.cells(name)] for name in domain.region_names
    }
    for name in domain.boundary_names:
        parts[f"the boundary {name}"] = compute_midpoints(mesh, tdim - 1, domain.facets(name)) @ _DIRECTION
    sums = summed(comm, np.array([[part.size, part.sum(), part @ part] for part in parts.values()]))
    sums[:, 2] = np.maximum(np.sqrt(sums[:, 2]), abs(sums[:, 1]))
    return dict(zip(parts, sums.tolist(), strict=True))
