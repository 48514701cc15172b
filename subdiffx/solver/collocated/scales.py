"""What the errors of each species are measured against.

The scale of a species is its largest norm, or the largest norm of its change since t = 0 where that is
less. So an offset such as 293 K changes nothing. Both are known only at the end of the run. Until then
they are those so far, or what a `pilot` run has shown to be still to come.
"""

from dataclasses import dataclass, replace

import numpy as np

from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime.arrays import Array
from subdiffx.solver.collocated.norms import Norms

_TAIL_DEPTH = 1e-12  # of the peak: down to here a tail is kept right beside its own size
_JUMPING_DEPTH = 1e-6  # the same if a rate jumps with u. It may reach 0 at a finite speed, and t is rounded
_REGROWTH_DEPTH = 1e-140  # the same for what may grow again. Its square is still a float
_MOST_TIGHTENING = 1e-4  # by `Accuracy.at_most`, which may be 0
_TINY = 1e-300  # in place of a scale of 0


@dataclass(frozen=True)
class Foresight:
    """Lower bounds on what the species will reach.

    Attributes:
        times: Rising times up to the end.
        sizes: Norms that count as reached until each of these, as (times, species).
        variations: Norms of the change since t = 0 that will be reached by the end.
    """

    times: Array
    sizes: Array
    variations: Array

    @classmethod
    def none(cls, species: int) -> "Foresight":
        return cls(np.zeros(1), np.zeros((1, species)), np.zeros(species))

    def sizes_at(self, t: float) -> Array:
        return np.asarray(self.sizes[min(int(np.searchsorted(self.times, t)), self.times.size - 1)])


class Scales:
    """Those of one pass, which is to meet `tolerance`. All collective.

    Attributes:
        sizes: The largest norm of each species so far.
        variations: The largest norm of its change since t = 0.
        promised_depth: The share of a peak down to which tails are checked.
        depths: That down to which the steps follow each species.
        noise: The share of its norm that rounding may leave in a solve.
    """

    def __init__(
        self, form: WeakForm, norms: Norms, initial: Array, tolerance: float, foresight: Foresight
    ) -> None:
        self._norms, self._initial, self.foresight = norms, initial, foresight
        self.sizes, self.variations = norms(initial[None]), np.zeros(len(initial))
        self.promised_depth = _JUMPING_DEPTH if form.jumping else _TAIL_DEPTH
        self.depths = np.where(form.may_regrow, _REGROWTH_DEPTH, self.promised_depth)
        # A hundred roundings, and the condition number of diffusion, which is the square of the nodes across.
        across = form.layout.index_map.size_global ** (1 / form.assembler.space.tdim)
        self.noise = 1e-16 * (100 + across**2)
        # A variation so small that the tolerance would ask for less than the noise counts as this.
        self._least_variation = min(3 * self.noise / tolerance, 1.0)

    def measure(self, values: Array) -> tuple[Array, Array]:
        """The largest norms of some rows of the solution, and those of their change since t = 0."""
        return self._norms(values), self._norms(values - self._initial)

    def observe(self, values: Array) -> None:
        """Take in the solution at one time. These norms are exact, and those of `measure` lumped."""
        sizes, variations = self._norms.of_combinations(np.eye(2), np.array([values, values - self._initial]))
        self.sizes, self.variations = np.maximum(self.sizes, sizes), np.maximum(self.variations, variations)

    def so_far(self) -> Array:
        """The scales of what has been computed, without any foresight."""
        return self._lesser(self.sizes, self.variations)

    def at(self, t: float, sizes: Array | float = 0.0, variations: Array | float = 0.0) -> Array:
        """The scales at a time, where the solution has these norms."""
        sizes = np.maximum(np.maximum(self.sizes, sizes), self.foresight.sizes_at(t))
        variations = np.maximum(np.maximum(self.variations, variations), self.foresight.variations)
        return self._lesser(sizes, variations)

    def _lesser(self, sizes: Array, variations: Array) -> Array:
        return np.maximum(np.clip(variations, self._least_variation * sizes, sizes), _TINY)


@dataclass(frozen=True)
class Accuracy:
    """The error allowed on the step to `time`: `relative` to the scales, and `tail` to a tail's own size."""

    scales: Scales
    time: float
    relative: float
    tail: float
    at_most: Array | float = np.inf  # a further limit, for each species

    def allowed(self, sizes: Array, variations: Array) -> Array:
        """For each species, where `Scales.measure` of the step gives these."""
        scales = self.scales
        allowed = self.relative * scales.at(self.time, sizes, variations)
        in_tail = self.tail * np.maximum(sizes, scales.depths * scales.sizes)
        allowed = np.where(sizes < scales.sizes / 2, np.minimum(allowed, in_tail), allowed)
        allowed = np.clip(self.at_most, _MOST_TIGHTENING * allowed, allowed)
        return np.maximum(allowed, np.maximum(min(self.relative, scales.noise) * sizes, _TINY))

    def times(self, factor: float) -> "Accuracy":
        return replace(self, relative=factor * self.relative, tail=factor * self.tail)
