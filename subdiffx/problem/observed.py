"""What users ask a run to report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from subdiffx.problem.equation import Name
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal

type Point = float | Sequence[float] | Array


@dataclass(frozen=True)
class Observed:
    """What to report besides the mass."""

    probes: Mapping[str, Point] = field(default_factory=dict)
    means: Sequence[Name] = ()
    fluxes: Sequence[Name] = ()
    integrals: Mapping[str, str] = field(default_factory=dict)
    series: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.probes, Mapping):
            raise refusal("output.probes", self.probes, 'give named points, such as {"centre": (0, 0)}.')
        for key, names in (("means", self.means), ("fluxes", self.fluxes)):
            if not isinstance(names, list | tuple) or not all(type(name) in (str, int) for name in names):
                raise refusal(f"output.{key}", names, 'give a list of names, such as ["left"].')
        for key, formulas in (("integrals", self.integrals), ("series", self.series)):
            if not isinstance(formulas, Mapping):
                raise refusal(f"output.{key}", formulas, 'give named formulas, such as {"name": "2*t"}.')
            for name, text in formulas.items():
                if not isinstance(text, str):
                    raise refusal(f"output.{key}.{name}", text, "give a formula in quotes.")
        require_distinct(self.own_columns)

    @property
    def own_columns(self) -> list[str]:
        """Those that each species may have."""
        kinds = ("mean", self.means), ("flux", self.fluxes), ("inflow", self.fluxes)
        return ["mass", *self.probes, *(f"{kind}_{name}" for kind, names in kinds for name in names)]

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
