"""What users ask a run to report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from subdiffx.problem.equation import Name
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal

type Point = float | Sequence[float] | Array
type SeriesKind = Literal[
    "mass", "probe", "mean", "flux", "inflow", "level", "withdrawn", "integral", "formula"
]


@dataclass(frozen=True)
class SeriesColumn:
    """What a column of the results is.

    Attributes:
        name: Its heading, with the species' prefix.
        part: The probe, the region of a mean, the boundary of a flux or an inflow, or the reservoir.
        species: The place of its species among the equations. None for an integral or a formula.
    """

    name: str
    kind: SeriesKind
    part: Name | None = None
    species: int | None = None


@dataclass(frozen=True)
class Observed:
    """What to report besides the mass. `events` are conditions whose first times are wanted."""

    probes: Mapping[str, Point] = field(default_factory=dict)
    means: Sequence[Name] = ()
    fluxes: Sequence[Name] = ()
    integrals: Mapping[str, str] = field(default_factory=dict)
    series: Mapping[str, str] = field(default_factory=dict)
    events: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.probes, Mapping):
            raise refusal("output.probes", self.probes, 'give named points, such as {"centre": (0, 0)}.')
        for key, names in (("means", self.means), ("fluxes", self.fluxes)):
            if not isinstance(names, list | tuple) or not all(type(name) in (str, int) for name in names):
                raise refusal(f"output.{key}", names, 'give a list of names, such as ["left"].')
        for key, example in (("integrals", "2*t"), ("series", "2*t"), ("events", "mass > 0.5")):
            formulas = getattr(self, key)
            if not isinstance(formulas, Mapping):
                raise refusal(
                    f"output.{key}", formulas, f'give named formulas, such as {{"name": "{example}"}}.'
                )
            for name, text in formulas.items():
                if not isinstance(text, str):
                    raise refusal(f"output.{key}.{name}", text, "give a formula in quotes.")
        require_distinct(self.own_columns)

    @property
    def of_each_species(self) -> list[SeriesColumn]:
        """The columns that each species may have, without its prefix."""
        return [
            SeriesColumn("mass", "mass"),
            *(SeriesColumn(name, "probe", name) for name in self.probes),
            *(SeriesColumn(f"mean_{name}", "mean", name) for name in self.means),
            *(SeriesColumn(f"flux_{name}", "flux", name) for name in self.fluxes),
            *(SeriesColumn(f"inflow_{name}", "inflow", name) for name in self.fluxes),
        ]

    @property
    def own_columns(self) -> list[str]:
        """The names of those."""
        return [column.name for column in self.of_each_species]

    @property
    def columns(self) -> list[str]:
        """Those of a problem without species, and with a fixed order. `Report` has those of any."""
        return [*self.own_columns, *self.integrals, *self.series]


def require_distinct(columns: Sequence[str]) -> None:
    taken = {"t"}
    for column in columns:
        if not isinstance(column, str) or not column.strip() or column.strip().casefold() in taken:
            raise refusal("output", column, "each series needs a name of its own, other than t and mass.")
        taken.add(column.strip().casefold())
