"""What a domain says beside its mesh: the coordinates, the periodic axes and the error allowed in space."""

from collections.abc import Sequence
from dataclasses import dataclass

from subdiffx.runtime import checks
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import refusal

AXES = ("x", "y", "z")
COORDINATES = ("cartesian", "cylindrical", "spherical")
LEAST_TOLERANCE = 1e-10
OPEN_TOLERANCE = 1e-4  # the default for an interval without a far end, whose cells the solver must choose

type Axes = str | Sequence[str]


@dataclass(frozen=True)
class Opening:
    """An interval has no far end. Its first mesh has these `cells` and this `first` one, where given."""

    cells: int | None = None
    first: float | None = None


@dataclass(frozen=True)
class Settings:
    """Values that make sense on some mesh. `require_suitable` says whether they do on a given one."""

    coordinates: str = "cartesian"
    periodic: tuple[str, ...] = ()
    tolerance: float | None = None
    opening: Opening | None = None

    def require_suitable(self, tdim: int, bounds: Array) -> None:
        """`bounds` has the lowest and the highest value of each of the mesh's coordinates."""
        gdim = len(bounds)
        if set(self.periodic) - set(AXES[:gdim]):
            reason = f"the mesh has only {', '.join(AXES[:gdim])}. Remove the other axes."
            raise refusal("mesh.periodic", list(self.periodic), reason)
        if self.coordinates == "cartesian":
            return
        if self.coordinates == "spherical" and gdim > 1:
            reason = 'it needs an interval, with x as the radius. For a plane mesh, use "cylindrical".'
            raise refusal("mesh.coordinates", self.coordinates, reason)
        if gdim > 2 or tdim < gdim:
            reason = "it needs an interval or a plane mesh, with x as the radius. Remove this for any other."
            raise refusal("mesh.coordinates", self.coordinates, reason)
        if (low := bounds[0, 0]) < -axis_width(bounds):
            reason = f"x is the radius, but the mesh reaches x = {low:g}. Mesh only the part with x ≥ 0."
            raise refusal("mesh.coordinates", self.coordinates, reason)
        if "x" in self.periodic:
            reason = f"in {self.coordinates} coordinates x is the radius, which cannot repeat. Remove it."
            raise refusal("mesh.periodic", list(self.periodic), reason)


def checked(coordinates: object = "cartesian", periodic: object = (), tolerance: object = None) -> Settings:
    """The settings from a user's values."""
    axes = [periodic] if isinstance(periodic, str) else periodic
    if not isinstance(axes, list | tuple | set | frozenset):
        raise refusal("mesh.periodic", periodic, 'give a list of axes, such as ["x"].')
    if tolerance is not None and not LEAST_TOLERANCE <= checks.real("mesh.tolerance", tolerance) <= 0.1:
        reason = f"give a relative error from {LEAST_TOLERANCE:g} to 0.1, such as 1e-4."
        raise refusal("mesh.tolerance", tolerance, reason)
    return Settings(
        checks.keyword("mesh.coordinates", coordinates, COORDINATES),
        tuple(sorted({checks.keyword("mesh.periodic", axis, AXES) for axis in axes})),
        checks.usable(tolerance),
    )


def axis_width(bounds: Array) -> float:
    """The radius below which a node lies on the axis, up to the round-off of a mesh generator."""
    return 1e-12 * float(abs(bounds[0]).max())
