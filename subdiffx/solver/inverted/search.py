"""Refining the samples on the line, and the basis, until every quantity is within its allowance.

There are two errors. That of the inversion is bounded by the misfit on the line. That of a basis is
estimated by how much the results have changed with its latest vectors. Each round attends to the larger.
"""

from dataclasses import replace

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.runtime.arrays import Array
from subdiffx.solver.inverted.accuracy import TAIL, TAIL_DEPTH, Allowance, Looks, error_shares
from subdiffx.solver.inverted.data import LinearData
from subdiffx.solver.inverted.responses import Inverse, TermResponses
from subdiffx.solver.inverted.samples import inverse_of
from subdiffx.solver.seam import Declined
from subdiffx.solver.temporal.rational import BromwichLine, depth_for
from subdiffx.solver.transfer.function import ModelTransfer, PointResponses

_SHARE = 0.45  # of the allowance, for each of the two errors. The rest is for the data
_MARKED = 0.15  # points with this share of the largest error are refined. Empirical: with less, noise is too
# Beyond these, collocation costs less: points on the line, entries of their responses, and vectors.
_MOST_POINTS, _MOST_ENTRIES, MOST_VECTORS = 2000, 60_000_000, 400
_MOST_REFINEMENTS, _MOST_FOR_TAILS = 30, 5
_NOISE, _PATIENCE = 1e-8, 3  # a misfit below this share that so many refinements do not halve is rounding
_ROUNDS_PER_SHIFT = (
    10  # after which a basis that is far from done gets a shift for its worst time. Empirical.
)
# A basis for other values is mended if it is off by at most this factor. Residuals of another Krylov space
# gain a digit in 20 to 30 vectors, and a new basis in 3.
_MENDED = 3.0
_FEWEST_GROUPS, _MOST_GROUPS = 3, 24  # of consecutive looks, each of which gives one residual
# The most and the least of its error that a basis is taken to keep in a round. A change that falls faster
# may be small by chance.
_SLOWEST, _FASTEST = 0.85, 0.03


class InversionSearch:
    """Creating one does the search, or raises `Declined`. Collective.

    `terms` belong to the line to start from. With `deep_tails`, fields must meet the rule on tails even
    below what rounding allows here.

    Attributes:
        inverse: The result.
        allowed: What its quantities may be off by.
        errors: The estimated error of each quantity.
        error: The largest estimated error, relative to each quantity's variation.
        excess_of_data: The largest error that approximated data may leave in a tail, over what is allowed.
    """

    def __init__(
        self,
        transfer: ModelTransfer,
        data: LinearData,
        terms: TermResponses,
        looks: Looks,
        tolerance: float,
        deep_tails: bool,
    ) -> None:
        self._transfer, self._data, self.looks, self._tolerance = transfer, data, looks, tolerance
        self._end, self._deep_tails = float(looks.times[-1]), deep_tails
        self._random = np.random.default_rng(0)
        self._line_history: list[float] = []
        self._basis_history: list[float] = []
        self._for_tails = 0  # refinements that only a tail asked for
        self._groups, self._shifted = _FEWEST_GROUPS, 0
        self._earlier: Inverse | None = None  # on the basis before its latest round
        basis = transfer.basis
        self._inherited = basis.size if basis and transfer.inherits else None
        self._take(terms, transfer.at(terms.line.points))
        while not self._round():
            pass

    def _take(self, terms: TermResponses, sampled: PointResponses) -> None:
        if not np.isfinite(sampled.values).all():
            raise Declined("its matrix is singular at a point of the line")
        terms.keep(self.looks.times)
        self.inverse = inverse_of(self._data, terms, sampled, self._transfer.channels)

    def _round(self) -> bool:
        """Returns whether all is within its allowance."""
        transfer, looks = self._transfer, self.looks
        self.allowed = allowed = Allowance(transfer, self.inverse, looks, self._tolerance)
        shares = error_shares(transfer, self.inverse, self._end) / (_SHARE * allowed.at_points)
        of_line = shares.sum(axis=0)
        changes = self._changes(allowed)
        of_basis = changes / (_SHARE * np.minimum(allowed.at_looks, allowed.in_tails)) * looks.judged[:, None]
        # An inversion that is far off would blur what the basis lacks.
        if of_basis.max() > 1 and of_basis.max() >= of_line.max() / 10:
            self._grow(of_basis.max(axis=1))
            return False
        self._require_resolvable(allowed)
        if of_line.max() <= 1:
            in_tails = self._excess_in_tails(allowed, of_line * _SHARE * allowed.overall)
            shares = shares * np.where(in_tails > 1, in_tails / np.maximum(of_line, 1e-300), 1)
        if shares.sum(axis=0).max() > 1:
            self._refine(shares, allowed)
            return False

        of_data = np.zeros(of_line.size)
        if self._data.marginal:
            left_out = transfer.channels.quantities(self.inverse.at(looks.times, self._data.marginal))
            of_data = (left_out / allowed.at_looks)[looks.judged].max(axis=0)
        excess = _SHARE * of_line + (changes / allowed.at_looks)[looks.judged].max(axis=0) + of_data
        self.errors = excess * allowed.overall
        self.error = float(excess.max() * self._tolerance + self._data.error)
        if self.error > self._tolerance:
            raise Declined("a series is too sensitive to the shape of its non-separable data")
        # The data's error does not fall with a tail. What is exactly 0 has had no data yet.
        in_tails = np.where(allowed.wanted_in_tails > 0, allowed.in_tails, np.inf)
        self.excess_of_data = float((self._data.error * allowed.variations / in_tails).max())
        if self._earlier and self._earlier.sampled.coordinates.shape[2] == self._inherited:
            assert transfer.basis is not None
            transfer.basis.truncate(self._earlier.sampled.coordinates.shape[2])  # the rest only confirmed it
            self.inverse = self._earlier
        return True

    def _changes(self, allowed: Allowance) -> Array:
        """The estimated error of the basis, as (looks, quantities)."""
        if self._transfer.basis is None:
            return np.zeros(allowed.at_looks.shape)
        if self._earlier is None:
            return np.tile(allowed.overall / self._tolerance, (self.looks.times.size, 1))
        changes = self._transfer.channels.quantities(allowed.values - self._earlier.at(self.looks.times))
        latest = float((changes / allowed.at_looks)[self.looks.judged].max())
        # If each round leaves the share q of the error, the last change times q/(1 − q) is left.
        q = min(latest / max(self._basis_history[-1], 1e-300), _SLOWEST) if self._basis_history else 0.0
        self._latest_change = latest
        if self._earlier.sampled.coordinates.shape[2] == self._inherited:
            return 3 * changes  # it is the earlier basis that will be kept
        return np.asarray(changes * max(1, q / (1 - q), _FASTEST / max(q, _FASTEST**2) if q else 1))

    def _grow(self, excess: Array) -> None:
        """`excess` is the error at each look, over what is allowed."""
        transfer, terms, times = self._transfer, self.inverse.terms, self.looks.times
        assert transfer.basis is not None
        if transfer.basis.size > MOST_VECTORS:
            raise Declined(f"a basis of {MOST_VECTORS} vectors does not hold its solution")
        if self._earlier and transfer.inherits and not transfer.same_space and excess.max() > _MENDED:
            transfer.restart()
            self._earlier = self._inherited = None
            self._basis_history.clear()
            self._take(terms, transfer.at(terms.line.points))
            return
        if self._earlier:
            self._basis_history.append(self._latest_change)
        shift, rounds = None, len(self._basis_history)
        if rounds - self._shifted >= _ROUNDS_PER_SHIFT and not self._is_nearly_done():
            shift = terms.line.abscissa + 3 / float(self._data.waits(times[[excess.argmax()]])[0])
            self._shifted = rounds
        weights = combinations(self.inverse, times, excess, self._groups, self._random)
        rank = transfer.grow(self.inverse.sampled, weights, float(excess.max()), shift)
        self._groups = int(np.clip(2 * rank, _FEWEST_GROUPS, _MOST_GROUPS))
        self._earlier = self.inverse
        self._take(terms, transfer.at(terms.line.points))

    def _is_nearly_done(self) -> bool:
        """Whether four more rounds like the last four would do. A factorisation costs as much."""
        history = self._basis_history
        return history[-1] ** 2 / history[-5] < _SHARE

    def _require_resolvable(self, allowed: Allowance) -> None:
        if allowed.rounding.max() > self._tolerance / 2:
            raise Declined("the rounding of its matrices would show")

    def _excess_in_tails(self, allowed: Allowance, bounds: Array) -> Array:
        """The largest error in each quantity's tail, over what is allowed.

        The bound on the error is the same at all times, but the error falls with a tail. So where the bound
        is too large, the results are compared with those of a worse fit.
        """
        channels, terms, fields = self._transfer.channels, self.inverse.terms, self._transfer.channels.fields
        wanted = allowed.in_tails.copy()
        if self._deep_tails:
            wanted[:, fields] = np.maximum(allowed.wanted_in_tails, TAIL * TAIL_DEPTH * allowed.peaks)[
                :, fields
            ]
        doubtful = (bounds > wanted).any(axis=1)
        if not doubtful.any():
            return np.zeros(bounds.size)
        thinned = TermResponses(replace(terms.line, thinned=True), terms.courses)
        worse = Inverse(thinned, self.inverse.sampled, channels)
        gaps = channels.quantities(worse.at(self.looks.times[doubtful]) - allowed.values[doubtful])
        excess = np.minimum(gaps, bounds) / np.maximum(wanted[doubtful], 1e-300)
        self._for_tails += excess.max() > 1
        if (
            (excess > 1) & (wanted[doubtful] < allowed.floors * 1e-3)
        ).any() or self._for_tails > _MOST_FOR_TAILS:
            raise Declined("its tail falls below what rounding lets an inversion show")
        return np.asarray(excess.max(axis=0))

    def _refine(self, shares: Array, allowed: Allowance) -> None:
        """`shares` are the errors as (points, quantities), over what is allowed."""
        transfer, old, line = self._transfer, self.inverse.sampled, self.inverse.terms.line
        excess = shares.sum(axis=0)
        worst = int(excess.argmax())
        misfit, size = (
            transfer.channels.quantities(v)[..., worst].max() for v in (self.inverse.misfits, old.values)
        )
        history = self._line_history
        history.append(float(excess.max()))
        stalled = len(history) > _PATIENCE and history[-1] > history[-1 - _PATIENCE] / 2
        if stalled and misfit < _NOISE * size:
            raise Declined("rounding keeps its inversion from the tolerance")
        errors = shares[:, excess > 1].max(axis=1)
        line = replace(line, depth=max(line.depth, depth_for(min(misfit / size, 1) / excess.max())))
        line = line.refined(errors > _MARKED * errors.max())
        entries = (
            line.points.size
            * transfer.model.comm.allreduce(old.coordinates[0].size)
            / transfer.model.comm.size
        )
        if line.points.size > _MOST_POINTS or len(history) > _MOST_REFINEMENTS or entries > _MOST_ENTRIES:
            raise Declined("its transfer function has too much detail")
        terms = TermResponses(line, self.inverse.terms.courses)
        if self._earlier:
            self._earlier = Inverse(terms, self._on(line, self._earlier.sampled), transfer.channels)
        self._take(terms, self._on(line, old))

    def _on(self, line: BromwichLine, old: PointResponses) -> PointResponses:
        """The responses on a refined line, of which some are known."""
        new = self._transfer.at(line.points[~np.isin(line.points, old.points)], old.coordinates.shape[2])
        order = np.argsort(np.append(old.points.imag, new.points.imag))
        coordinates = np.concatenate([old.coordinates, new.coordinates])[order]
        return PointResponses(line.points, coordinates, np.concatenate([old.values, new.values])[order])


def combinations(
    inverse: Inverse, times: Array, excess: Array, count: int, random: np.random.Generator
) -> ComplexArray:
    """Up to `count` random sums of results at consecutive times, as weights (sums, points, inputs).

    They are of those that are still wrong: `excess` is the error at each time, over what is allowed.
    """
    wrong = np.flatnonzero(excess >= min(1e-2 * excess.max(), 0.1))
    wrong = np.union1d(wrong[:: 1 + wrong.size // 500], excess.argmax())
    responses = inverse.terms.at(times[wrong])
    factors = random.normal(size=wrong.size) * np.sqrt(excess[wrong])
    groups = np.array_split(np.arange(wrong.size), min(count, wrong.size))
    return inverse.weights(np.array([np.tensordot(factors[some], responses[some], 1) for some in groups]))
