"""What users ask a run to report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from subdiffx.forms.equation import Name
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
        taken = {"t"}
        for column in self.columns:
            if not isinstance(column, str) or not column.strip() or column.strip().casefold() in taken:
                raise refusal("output", column, "each series needs a name of its own, other than t and mass.")
            taken.add(column.strip().casefold())

    @property
    def columns(self) -> list[str]:
        kinds = ("mean", self.means), ("flux", self.fluxes), ("inflow", self.fluxes)
        return ["mass", *self.probes, *(f"{kind}_{name}" for kind, names in kinds for name in names)]
