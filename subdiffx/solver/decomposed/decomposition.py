"""The decomposition u = known part + remainder, mode by mode (the paper, §1.1 and §2.2).

A mode obeys ∂ᵅy + λ y = f. The known terms p of f, initial data among them, hold the singularities, and
their response is the series Σ_l (−λ)^l I^((l+1)α) p. There are two ways to use it:

    resummed   known = the whole series, a Mittag-Leffler function        F = 0
    finite     known = its first m terms                                 F = (−λ)^m I^((m+1)α−1) p

An initial value y₀ is the known term p = y₀ t^(−α)/Γ(1−α), whose series begins with y₀ itself. It takes one
more term, so that m has the paper's meaning.

The stepper takes F and the rest of f. The finite series multiplies the stepper's error by about
(λTᵅ)^m / Γ(mα+1), so only slow modes may have it.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import gammaln

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import refusal
from subdiffx.solver.decomposed.forcing import ClosedFormFactor, Forcing, KnownTerm
from subdiffx.solver.decomposed.reduction import Reduction
from subdiffx.solver.method import Method, series_depth
from subdiffx.solver.temporal import mittag_leffler

MOST_AMPLIFICATION = 100.0  # two digits: enough for the paper's examples, whose λ is about 1


def takes_series(eigenvalues: Array, alpha: float, depth: int, end: float) -> Mask:
    """The modes for which no term (λTᵅ)^l / Γ(lα+1) of the finite series is too large."""
    terms = np.arange(depth + 1)[:, None]
    logs = terms * np.log(np.maximum(eigenvalues * end**alpha, 1e-300)) - gammaln(terms * alpha + 1)
    safe: Mask = logs.max(axis=0) <= np.log(MOST_AMPLIFICATION)
    return safe


@dataclass(frozen=True)
class Decomposition:
    """The known part and F. The modes marked `finite` take `depth` terms for the series at t = 0.

    A profile is a vector over the mesh, and the data are a sum of profiles times factors in time.

    Attributes:
        loads: The product of each profile with each mode, as (profiles, modes).
        known_terms: The factors' expansions in powers of the time since a start.
        piecewise: The factors that are wholly in closed form, by their profile. They are always resummed.
    """

    alpha: float
    end: float
    eigenvalues: Array
    loads: Array
    known_terms: list[KnownTerm]
    finite: Mask
    depth: int = 0
    piecewise: dict[int, ClosedFormFactor] = field(default_factory=dict)

    def __post_init__(self) -> None:
        powers = [p.series.powers.min() for p in self.known_terms if p.series.start == 0 and not p.initial]
        # F goes like t^(power + (m+1)α − 1), which has to be integrable.
        if self.finite.any() and min(powers, default=0) + (self.depth + 1) * self.alpha < 1e-9:
            reason = f'with {self.depth} terms it cannot take data like t^{min(powers):g}. Use "resummed".'
            raise refusal("method.decomposition", "series" if self.depth else "none", reason)

    @property
    def forced(self) -> bool:
        """Whether F is anything but zero."""
        return bool(self.finite.any())

    def known(self, times: Array, order: float = 0.0) -> Array:
        """The known part, or its fractional integral of the order α or −α, as (times, modes)."""
        values = np.zeros((times.size, self.eigenvalues.size))
        for known in self.known_terms:
            finite = self.finite & (known.series.start == 0)
            if not finite.all() and (active := known.series.active(times)).any():
                resummed = self._resummed(known, times[active] - known.series.start, order)
                values[active] += resummed * ~finite
            for term in range(self.depth + known.initial) if finite.any() else ():
                values[:, finite] += self._term(known, term, order, times)
        for row, factor in self.piecewise.items():
            values += factor.response(self.alpha, self.eigenvalues, times, order) * self.loads[row]
        return values

    def forcing(self, times: Array) -> Array:
        """F: the time derivative of the first term that the finite series leaves out, as (times, modes)."""
        values = np.zeros((times.size, self.eigenvalues.size))
        for known in self.known_terms:
            if known.series.start == 0:
                values[:, self.finite] += self._term(known, self.depth + known.initial, -1, times)
        return values

    def gross_size(self) -> float:
        """About the norm of the known part if none of its terms cancelled. Rounding is relative to this.

        A response at the time t is about z ŷ(z) at z = 1/t. It is taken at the end, and at a damped peak.
        """
        sizes = np.zeros(self.eigenvalues.size)
        for known in self.known_terms:
            series = replace(known.series, weights=abs(known.series.weights))
            z = 1 / (self.end - series.start) + np.array([[0.0], [series.decay]])
            transform = series.transform(z.astype(complex)).real @ abs(self.loads[known.profiles])
            sizes += (z * transform / (z**self.alpha + self.eigenvalues)).max(axis=0)
        for row, factor in self.piecewise.items():
            sizes += factor.gross_response(self.alpha, self.eigenvalues) * abs(self.loads[row])
        return float(np.linalg.norm(sizes))

    def _resummed(self, known: KnownTerm, elapsed: Array, order: float) -> Array:
        """The inverse of ŷ(z) = z^(−order) p̂(z) / (zᵅ + λ), at the times `elapsed` since the term's start."""

        def transform(z: ComplexArray) -> ComplexArray:
            response = (
                known.series.transform(z) @ self.loads[known.profiles] / (z**self.alpha + self.eigenvalues)
            )
            return response / z**order if order else response

        return mittag_leffler.invert(transform, elapsed, self.eigenvalues.size)

    def _term(self, known: KnownTerm, term: int, order: float, times: Array) -> Array:
        """I^order of the series' term (−λ)^l I^((l+1)α) p. Times are in units of T, against overflow."""
        integral = known.series.integral((term + 1) * self.alpha + order, times, self.end)
        factors = (-self.eigenvalues[self.finite] * self.end**self.alpha) ** term * self.end ** (
            self.alpha + order
        )
        return integral @ self.loads[known.profiles, self.finite] * factors


class NoDecomposition(Decomposition):
    """For the direct L2 scheme: u = u₀ + remainder, and F is the load of the remainder."""

    def __post_init__(self) -> None:
        """It has no series, and so takes any data."""

    def known(self, times: Array, order: float = 0.0) -> Array:
        (start,) = (known for known in self.known_terms if known.initial)
        return self._term(start, 0, order, times)

    def forcing(self, times: Array) -> Array:
        values = -self.eigenvalues * self.known(times)
        for known in self.known_terms:
            if not known.initial:
                values += known.series.integral(0, times) @ self.loads[known.profiles]
        for row, factor in self.piecewise.items():
            values += factor.integral(0, times) * self.loads[row]
        return values


def decomposition_for(
    method: Method, alpha: float, end: float, reduction: Reduction, forcing: Forcing
) -> Decomposition:
    """The finite series is for the slow modes of Π_L, or with m = 0 for all. The others are resummed."""
    eigenvalues, depth = reduction.basis.eigenvalues, series_depth(method, alpha)
    finite = (np.arange(eigenvalues.size) < reduction.projected) | (method.decomposition == "none")
    finite &= takes_series(eigenvalues, alpha, depth, end)
    kind = NoDecomposition if method.scheme == "l2" else Decomposition
    return kind(
        alpha, end, eigenvalues, reduction.loads, forcing.known_terms, finite, depth, forcing.piecewise
    )
