"""What pictures need besides the numbers. summary.json keeps it, so that a folder can be drawn again."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from subdiffx.expressions.tree import ONE
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.functionals import located, position
from subdiffx.forms.geometry import bounding_box
from subdiffx.io.cases.output import Label, Line
from subdiffx.io.cases.syntax import Section
from subdiffx.io.plots.labels import Labels
from subdiffx.meshes.domain import OpenMesh


@dataclass(frozen=True)
class Logarithmic:
    """Which scales a user wants logarithmic (True) or linear (False). None leaves it to the data."""

    x: bool | None = None
    y: bool | None = None
    colour: bool | None = None


@dataclass(frozen=True)
class Presentation:
    """Points have three coordinates.

    Attributes:
        orders: The order of each field, or None where it varies or is not known.
        memory: Likewise, the orders of its further terms.
        formulas: The series that the user defined.
        prefixed: Whether columns begin with the name of their species.
        with_capacity: The fields whose capacity is not 1, so that their column `mass` is no amount.
        unbounded: Whether the domain is an interval without a far end, of which most is empty.
        reservoirs: The field that each reservoir holds.
        events: The name and the time of each event that came.
        log: The scales that one call of a plot method asks for.
    """

    orders: dict[str, float | None] = field(default_factory=lambda: {"u": None})
    probes: dict[str, list[float]] = field(default_factory=dict)
    lines: dict[str, Line] = field(default_factory=dict)
    formulas: list[str] = field(default_factory=list)
    prefixed: bool = False
    coordinates: str = "cartesian"
    labels: dict[str, Label] = field(default_factory=dict)
    title: str = ""
    memory: dict[str, list[float | None]] = field(default_factory=dict)
    with_capacity: Sequence[str] = ()
    events: Sequence[tuple[str, float]] = ()
    log: Logarithmic = Logarithmic()
    unbounded: bool = False
    reservoirs: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> Labels:
        return Labels(self.labels, self.coordinates)

    def stored(self) -> Section:
        """The summary has the events elsewhere."""
        left_out = ["events", "log", *(key for key in ("unbounded", "reservoirs") if not getattr(self, key))]
        return {key: value for key, value in asdict(self).items() if key not in left_out}

    def marking(self, events: Mapping[str, float | None]) -> "Presentation":
        """With those of a run's events that came."""
        return replace(self, events=[(name, t) for name, t in events.items() if t is not None])


def presentation_of(
    discrete: Discrete, lines: Mapping[str, Line], labels: Mapping[str, Label], title: str, notes: list[str]
) -> Presentation:
    """This checks the ends of the lines. Collective."""
    space, observed, checked = discrete.space, discrete.observed, {}
    for name, line in lines.items():
        ends = [(f"output.profiles.{name}.from", line.start), (f"output.profiles.{name}.to", line.stop)]
        located(space, ends, notes)
        checked[name] = Line(position(space, *ends[0]), position(space, *ends[1]), line.points)
    equations = discrete.statement.equations
    return Presentation(
        {equation.name: equation.order for equation in equations},
        {name: position(space, name, point) for name, point in observed.probes.items()},
        checked or whole_interval(space.mesh),
        [*observed.integrals, *observed.series],
        discrete.statement.has_species,
        space.domain.coordinates,
        dict(labels),
        title,
        {e.name: [term.fixed_order for term in e.storage[1:]] for e in equations},
        [e.name for e in equations if any(c.node != ONE for c in e.storage[0].capacity.values())],
        reservoirs={reservoir.name: e.name for e in equations for reservoir in e.reservoirs},
        unbounded=discrete.statement.unbounded,
    )


def whole_interval(mesh: Any) -> dict[str, Line]:
    """The profile that an interval gets unasked. Without a far end, its outer half is empty. Collective."""
    if mesh.geometry.dim > 1:
        return {}
    low, high = bounding_box(mesh)
    return {"x": Line(low.tolist(), ((low + high) / 2 if isinstance(mesh, OpenMesh) else high).tolist())}


def stored_presentation(summary: Section) -> Presentation:
    """A folder from the time of checkpoint format 1 stores only the case."""
    if stored := summary.get("presentation"):
        lines = {name: Line(**line) for name, line in stored["lines"].items()}
        labels = {name: Label(**label) for name, label in stored["labels"].items()}
        return Presentation(**stored | {"lines": lines, "labels": labels})
    if "case" not in summary:
        return Presentation()
    output = summary["case"]["output"]
    return Presentation(
        {"u": summary["case"]["model"]["alpha"]},
        {name: padded(point) for name, point in output["probes"].items()},
        {n: Line(padded(at["from"]), padded(at["to"]), at["points"]) for n, at in output["profiles"].items()},
    )


def padded(point: Any) -> list[float]:
    return [*np.ravel(point).astype(float).tolist(), 0.0, 0.0][:3]
