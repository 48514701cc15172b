"""What the coefficients must satisfy for the problem to be well posed, whichever engine solves it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import isqrt

import numpy as np

from subdiffx.forms.quadrature import Patch
from subdiffx.forms.values import finite_values, require
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Tensor
from subdiffx.runtime.arrays import Array, Mask

_ROUNDING = 1e-12  # relative to a matrix's largest entry: what the rounding of a formula may leave


@dataclass(frozen=True)
class Requirement:
    """A test of a coefficient, and the words for its failure: "it `fault` at x = 0.5. `remedy`".

    `holds` takes an array of values for each entry of the coefficient, and gives a mask of their shape.
    """

    holds: Callable[..., Mask]
    fault: str
    remedy: str


def _as_matrices(entries: Sequence[Array]) -> Array:
    """From n² arrays of one shape, row by row, to (*shape, n, n)."""
    n = isqrt(len(entries))
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, n, n)


def _is_symmetric(*entries: Array) -> Mask:
    D = _as_matrices(entries)
    skew = abs(D - D.swapaxes(-1, -2)).max(axis=(-1, -2))
    return np.asarray(skew <= _ROUNDING * abs(D).max(axis=(-1, -2)))


def _is_definite(*entries: Array) -> Mask:
    return np.asarray(np.linalg.eigvalsh(_as_matrices(entries))[..., 0] > 0)


def _is_semidefinite(*entries: Array) -> Mask:
    eigenvalues = np.linalg.eigvalsh(_as_matrices(entries))
    return np.asarray(eigenvalues[..., 0] >= -_ROUNDING * eigenvalues[..., -1])


POSITIVE = Requirement(lambda c: c > 0, "is not positive", "Make it positive everywhere.")
NOT_NEGATIVE = Requirement(lambda c: c >= 0, "is negative", "Make it zero or positive everywhere.")
ORDER = Requirement(
    lambda alpha: (alpha > 0) & (alpha <= 1),
    "is out of range",
    "Give an order above 0 and at most 1 everywhere.",
)


def of_diffusivity(entries: int, may_vanish: bool = False) -> list[Requirement]:
    """For a scalar, which has one entry, or for a matrix."""
    if entries == 1:
        return [Requirement(NOT_NEGATIVE.holds, POSITIVE.fault, POSITIVE.remedy) if may_vanish else POSITIVE]
    definite = _is_semidefinite if may_vanish else _is_definite
    return [
        Requirement(_is_symmetric, "is not symmetric", "Make the entries ij and ji equal."),
        Requirement(definite, "is not positive definite", "Make all its eigenvalues positive."),
    ]


def require_fitting(D: Tensor, gdim: int) -> None:
    """Refuse a matrix of another size than the mesh has coordinates."""
    if len(D) not in (1, gdim):
        raise D[0][0].fault(f"give a {gdim} × {gdim} matrix for this mesh, or a scalar.")


def checked_values(
    entries: Sequence[Datum], requirements: Sequence[Requirement], patch: Patch
) -> list[Array]:
    """The entries of a coefficient that depends on neither t nor u, each as (cells, points)."""
    values = [finite_values(entry, entry.node, patch) for entry in entries]
    for requirement in requirements:
        reason = f"it {requirement.fault} at {{place}}. {requirement.remedy}"
        require(entries[0], patch, requirement.holds(*values), reason)
    return values
