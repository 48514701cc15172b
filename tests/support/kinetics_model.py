"""A random model as plain text and numbers, which the solver and the reference each read for themselves."""

from dataclasses import dataclass, field

import numpy as np

SEALED = ("Flux", 0)


@dataclass(frozen=True)
class Unknown:
    """One species. The first seven entries are the solver's, with a wall as ("Value" or "Flux", formula).

    Attributes:
        size: Roughly how much it varies, for the reference's first run.
        floor: Formulas are evaluated at no less than this.
        hull: The narrowest range that the physics keeps it in, which a solver may prove and clip to.
        harmless: Whether a solver may also leave the formulas as they are below the floor.
        odd_capacity: For a store with a root, the capacity that continues it as an odd function.
    """

    initial: float | str = 0
    source: float | str = 0
    reaction: float | str = 0
    capacity: float | str = 1
    diffusivity: float | str = 1
    left: tuple = SEALED
    right: tuple = SEALED
    size: float = 1
    floor: float = 0
    hull: tuple = (0, np.inf)
    harmless: bool = False
    odd_capacity: str = ""


@dataclass(frozen=True)
class Model:
    """Without `cells` it is a stirred vessel. Initial data are constant on each cell.

    Attributes:
        times: The rows that are judged. The last one is the end.
        switches: The times at which data jump.
    """

    alpha: float
    times: tuple
    species: dict
    cells: int = 0
    length: float = 1
    tables: dict = field(default_factory=dict)
    switches: tuple = ()

    def norms(self, values):
        """Root mean squares of linear elements, from (..., nodes, species) to (..., species)."""
        if values.shape[-2] == 1:
            return abs(values[..., 0, :])
        left, right = values[..., :-1, :], values[..., 1:, :]
        return np.sqrt(np.mean(left**2 + left * right + right**2, axis=-2) / 3)

    def python(self):
        """Statements that give `problem` and `times`, through the public API."""
        lines = ["problem = sd.Problem(", f"    sd.interval([0, {self.length!r}], cells={self.cells or 2}),"]
        lines.append(f"    alpha={self.alpha!r},")
        if list(self.species) == ["u"]:
            lines += [f"    {argument}," for argument in _arguments(self.species["u"])]
        else:
            lines.append("    species={")
            for name, unknown in self.species.items():
                lines.append(f"        {name!r}: sd.Species({', '.join(_arguments(unknown))}),")
            lines.append("    },")
        if self.tables:
            lines.append(f"    tables={self.tables!r},")
        return "\n".join([*lines, ")", f"times = {list(self.times)!r}"])


def _arguments(unknown):
    keys = "initial", "source", "reaction", "capacity", "diffusivity"
    found = [
        f"{key}={getattr(unknown, key)!r}" for key in keys if getattr(unknown, key) != getattr(Unknown, key)
    ]
    if unknown.diffusivity != 0:
        walls = {"left": unknown.left, "right": unknown.right}
        entries = [f"{side!r}: sd.{kind}({formula!r})" for side, (kind, formula) in walls.items()]
        found.append(f"boundary={{{', '.join(entries)}}}")
    return found
