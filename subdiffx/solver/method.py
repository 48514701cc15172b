"""The choice of method."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace

from subdiffx.runtime import checks, limits
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.errors import InputError, refusal
from subdiffx.solver.algebra.petsc_options import OptionValue, checked_options
from subdiffx.solver.temporal.grid import TimeGrid, fixed_times


@dataclass(frozen=True)
class SchemeTraits:
    """What a value of `method.scheme` accepts.

    Attributes:
        any_model: False if it solves the paper's model only. True if it goes beyond.
        decomposes: Whether it takes `method.decomposition`, without which it has no error control.
        controls_error: Whether it can choose its steps for a tolerance without a decomposition.
    """

    any_model: bool
    decomposes: bool
    controls_error: bool


GENERAL = "collocation"  # the scheme that takes whatever the others do not
LINEAR = "inversion"  # the one for linear models with steady coefficients, which takes no steps
SCHEMES = {
    "bdf3-l2": SchemeTraits(any_model=False, decomposes=True, controls_error=False),
    GENERAL: SchemeTraits(any_model=True, decomposes=False, controls_error=True),
    LINEAR: SchemeTraits(any_model=True, decomposes=False, controls_error=True),
    "l2": SchemeTraits(any_model=False, decomposes=False, controls_error=False),
}


class _UsualScheme(str):
    """Reads as "bdf3-l2", and lets the solver take another where that suits."""


class _UsualDegree(int):
    """Reads as 1, and lets a tolerance in space choose another."""


@dataclass(frozen=True)
class Method:
    """How to solve. The defaults suit almost every problem.

    Args:
        scheme: "bdf3-l2", of order 2 + α, for the paper's model; "collocation", for any model;
            "inversion", for linear models with steady coefficients; or "l2", the direct L2 scheme, for
            comparison. By default the solver chooses.
        decomposition: How "bdf3-l2" takes out the singularity at t = 0: "resummed" (the default),
            "series" (a finite series on eigenpairs), or "none". "l2" has none.
        degree: The degree of the Lagrange elements: 1, 2 or 3.
        modes: For "series", the number L of eigenpairs. The default is 20.
        depth: For "series", the number m of terms. The default is ⌈3/α⌉.
        tail: For "series", whether to "keep" (the default) or "drop" what lies outside Π_L.
        petsc: PETSc options for the linear solves, without their leading dash.
    """

    _: KW_ONLY
    scheme: str = _UsualScheme("bdf3-l2")
    decomposition: str | None = None
    degree: int = _UsualDegree(1)
    modes: int | None = None
    depth: int | None = None
    tail: str | None = None
    petsc: Mapping[str, OptionValue] = field(default_factory=dict)

    def __post_init__(self) -> None:
        scheme = checks.keyword("method.scheme", self.scheme, tuple(SCHEMES))
        usual = "resummed" if SCHEMES[scheme].decomposes else "none"
        asked = usual if self.decomposition is None else self.decomposition
        decomposition = checks.keyword("method.decomposition", asked, ("resummed", "series", "none"))
        if not SCHEMES[scheme].decomposes and decomposition != "none":
            raise refusal(
                "method.decomposition", asked, f'method.scheme = "{scheme}" has none. Remove one of the two.'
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
                raise refusal(f"method.{name}", getattr(self, name), reason, needs=["method.decomposition"])
        for name, value in checked.items():
            if given(getattr(self, name)):
                object.__setattr__(self, name, value)


def series_depth(method: Method, alpha: float) -> int:
    """The number m of terms in the finite series.

    The paper's remainder goes like t^((m+1)α), and has the derivatives that BDF3 needs if m ≥ 3/α.
    """
    if method.decomposition != "series":
        return 0
    depth = math.ceil(3 / alpha - 1e-9) if method.depth is None else method.depth
    most = min(limits.DEPTH, int(50 / alpha))  # powers beyond t^50 would underflow on the first steps
    if depth > most:
        raise refusal("method.depth", depth, f'give at most {most} at this α, or use "resummed".')
    return depth


def checked_grid(grid: TimeGrid, method: Method) -> Array | None:
    """The grid's times, or None if the solver is to choose them."""
    if method.scheme == LINEAR and (grid.steps or grid.points is not None):
        raise refusal("method.scheme", LINEAR, "it takes no steps. Give time.tolerance, or remove this.")
    times = fixed_times(grid, method.scheme if names_scheme(method) and method.scheme != LINEAR else GENERAL)
    traits = SCHEMES[method.scheme]
    if times is None and method.decomposition == "none" and not traits.controls_error:
        key, value = (
            ("method.decomposition", "none") if traits.decomposes else ("method.scheme", method.scheme)
        )
        message = f'{key} = "{value}" has no error control: give time.steps or time.points.'
        raise InputError(message, key=key, needs=["time.steps", "time.points"])
    return times


def names_scheme(method: Method) -> bool:
    """Whether the user asked for a scheme, or for something that only one scheme has."""
    return given(method.scheme) or (method.decomposition != "resummed" and not serves_a_study(method))


def solves_any_model(method: Method) -> bool:
    """Whether the scheme goes beyond the paper's model. So does a method that names none."""
    return not names_scheme(method) or SCHEMES[method.scheme].any_model


def for_any_model(method: Method) -> Method:
    """The method for the many runs of a study, which may leave the paper's model: any scheme but its own."""
    return replace(method, scheme=_UsualScheme(GENERAL), decomposition=None)


def serves_a_study(method: Method) -> bool:
    """Whether it comes from `for_any_model`. Such runs are read for their series alone."""
    return not given(method.scheme) and method.scheme == GENERAL


def given(setting: object) -> bool:
    """Whether the user gave this scheme or degree, and did not leave it to the solver."""
    return not isinstance(setting, _UsualScheme | _UsualDegree)
