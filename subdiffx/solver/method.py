"""The choice of method."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from subdiffx import checks, limits
from subdiffx.errors import refusal
from subdiffx.solver.petsc_options import OptionValue, checked_options


@dataclass(frozen=True)
class Method:
    """How to solve. The defaults suit almost every problem.

    Args:
        scheme: "bdf3-l2", of order 2 + α, or "l2", the direct L2 scheme, for comparison.
        decomposition: How "bdf3-l2" takes out the singularity at t = 0: "resummed" (the default),
            "series" (a finite series on eigenpairs), or "none". "l2" has none.
        degree: The degree of the Lagrange elements: 1, 2 or 3.
        modes: For "series", the number L of eigenpairs. The default is 20.
        depth: For "series", the number m of terms. The default is ⌈3/α⌉.
        tail: For "series", whether to "keep" (the default) or "drop" what lies outside Π_L.
        petsc: PETSc options for the linear solves, without their leading dash.
    """

    _: KW_ONLY
    scheme: str = "bdf3-l2"
    decomposition: str | None = None
    degree: int = 1
    modes: int | None = None
    depth: int | None = None
    tail: str | None = None
    petsc: Mapping[str, OptionValue] = field(default_factory=dict)

    def __post_init__(self) -> None:
        scheme = checks.keyword("method.scheme", self.scheme, ("bdf3-l2", "l2"))
        given = (
            ("none" if scheme == "l2" else "resummed") if self.decomposition is None else self.decomposition
        )
        decomposition = checks.keyword("method.decomposition", given, ("resummed", "series", "none"))
        if scheme == "l2" and decomposition != "none":
            raise refusal(
                "method.decomposition", given, 'method.scheme = "l2" has none. Remove one of the two.'
            )
        checked: dict[str, object] = {
            "scheme": scheme,
            "decomposition": decomposition,
            "degree": checks.whole("method.degree", self.degree, 1, 3),
            "petsc": checked_options(self.petsc),
        }
        if decomposition == "series":
            modes, tail = 20 if self.modes is None else self.modes, "keep" if self.tail is None else self.tail
            checked["modes"] = checks.whole("method.modes", modes, 1, limits.MODES)
            checked["tail"] = checks.keyword("method.tail", tail, ("keep", "drop"))
            if self.depth is not None:
                checked["depth"] = checks.whole("method.depth", self.depth, 0, limits.DEPTH)
        for name in ("modes", "depth", "tail"):
            if getattr(self, name) is not None and name not in checked:
                reason = 'this needs method.decomposition = "series". Add that, or remove this.'
                raise refusal(f"method.{name}", getattr(self, name), reason)
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def series_depth(method: Method, alpha: float) -> int:
    """The number m of terms in the finite series."""
    if method.decomposition != "series":
        return 0
    depth = math.ceil(3 / alpha - 1e-9) if method.depth is None else method.depth
    most = min(limits.DEPTH, int(50 / alpha))
    if depth > most:
        raise refusal("method.depth", depth, f'give at most {most} at this α, or use "resummed".')
    return depth
