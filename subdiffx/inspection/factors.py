"""Factors in time that need no steps: exponential polynomials, and interpolants between many knots."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.exponentials import DEGREE, ExponentialPolynomial, exponential_polynomial
from subdiffx.expressions.tree import Node, evaluate
from subdiffx.inspection.survey import Survey
from subdiffx.inspection.switches import MOST_SERIES, before_end, formula_switches
from subdiffx.problem.data import Datum
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array

_MANY = 200  # switches, from which on an interpolant costs less than a series at each and steps
_CANCELLATION = 1e3  # terms may be this much larger than their sum, which costs three digits
# Shares of a piece at which the closed form is checked. They crowd at its start, where a fast decay lives.
_CHECKS = np.array([1e-12, 1e-9, 1e-6, 1e-3, 0.03, 0.2113, 0.5773, 0.8873, 0.999])
NODES = (legendre.leggauss(DEGREE + 1)[0] + 1) / 2
_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))
_BETWEEN = np.array([0.001, 0.5, 0.999])  # an interpolant at the Gauss points errs most at ends and middle
_BEST_FIT = 1e-11  # of the data's size: the change to powers of σ loses four digits
_MOST_PIECES = 2_000_000  # their coefficients take 200 MB
_ROWS_PER_PERIOD = 8  # enough for a plot to show a sinusoid
_SHOWS, _DIES = 1e-3, -30  # a term shows above this share of the data, unless it falls by exp(−30) in a piece


class PiecewiseFactor:
    """A factor g(t) as a piecewise exponential polynomial.

    Attributes:
        error: How far it lies from the data, relative to their size, beyond rounding.
        jumps: The times at which it jumps, and 0.
        switches: Those of its knots at which the data themselves jump or kink.
        notes: The warnings of the survey from which it was interpolated.
    """

    def __init__(
        self,
        g: ExponentialPolynomial,
        error: float = 0.0,
        notes: Sequence[str] = (),
        switches: Array | None = None,
    ) -> None:
        self.switches = g.knots[1:-1] if switches is None else switches
        self.notes = notes
        self.g, self.error = g, error
        self._scale = max(g.sizes[0].max(), 1e-300)
        pieces = np.arange(g.lengths.size)
        gaps = abs(g.values(pieces[1:], 0.0) - g.values(pieces[:-1], 1.0))
        # A gap that rounding or the interpolation may have left is no jump.
        self.jumps: Array = np.append(0, g.knots[1:-1][gaps > max(1e-9, 100 * error) * self._scale])
        # How long each piece takes to change by its own size, or its length if that is less.
        self._spans = g.lengths / np.maximum(g.sizes[1] / np.maximum(g.sizes[0], 1e-300), 1)

    def shortest_wait(self, times: Array) -> float:
        """The shortest time scale that shows at any of these times, which rise."""
        g = self.g
        looks = times[
            np.searchsorted(times, g.knots[:-1] * (1 + SAME_TIME), "right").clip(max=times.size - 1)
        ]
        with np.errstate(divide="ignore", over="ignore"):
            spans = 0.1 * g.lengths * self._scale / g.sizes[1]
            for rates, c in g.terms:  # a faint ripple shows in a flux
                spans = np.minimum(spans, 0.1 * g.lengths / (abs(rates) * c.any(axis=0)))
        return float(np.maximum(spans, looks - g.knots[1:]).min())

    @property
    def rows(self) -> float:
        """The number of even rows that would show its knots, and the periods of what does not die away."""
        g, turns = self.g, 0.0
        for rates, c in g.terms:
            lasting = (abs(c).sum(axis=0) > _SHOWS * self._scale) & (rates.real > _DIES)
            turns = max(turns, float(abs(rates.imag[lasting]).sum()) / (2 * np.pi))
        return max(_ROWS_PER_PERIOD * turns, g.lengths.size)


def piecewise_factor(
    datum: Datum, node: Node, end: float, tolerance: float, always: bool, *, interpolate: bool = False
) -> PiecewiseFactor | None:
    """The factor without steps. Unless `always`, only if it holds a table or switches too often for steps.

    With `interpolate`, any other formula is replaced by an interpolant.
    An interpolant lies within `tolerance` of the data's size. If `always`, it is also within that of
    their variation: such runs write no checkpoint, whose known part would have to stay the same.
    """
    if not node.in_time:
        return None
    switches = formula_switches(datum, node, end)
    found = before_end(switches.times, end)
    needed = before_end(switches.knots, end).size > 0 or found.size > (_MANY if always else MOST_SERIES)
    if not (always or needed):
        return None
    g = exponential_polynomial(node, np.concatenate([[0], found, [end]]))
    if g and _holds(g, node):
        return PiecewiseFactor(g)
    if not (needed or interpolate):
        return None
    survey = Survey(datum, node, None, end)
    if always and survey.variation < survey.sizes.max():  # an offset, as of 293 K, must not loosen the fit
        tightened = tolerance * survey.variation / survey.sizes.max()
        tolerance = min(tolerance, max(tightened, _BEST_FIT))
    g = _interpolant(survey, tolerance)
    return PiecewiseFactor(g, tolerance, survey.notes(), survey.switches) if g else None


def through_nodes(values: Array) -> Array:
    """From the values at the `NODES` of a piece to the coefficients of the powers of σ, on the first axis."""
    return np.tensordot(_TO_POWERS, values, 1)


def _holds(g: ExponentialPolynomial, node: Node) -> bool:
    """Whether the terms are free of overflow, of underflow and of cancellation, unlike exp(t − 1000)."""
    pieces, starts = np.arange(g.lengths.size), g.knots[:-1]
    margins = np.minimum(8 * SAME_TIME * g.knots[1:] / g.lengths * (starts > 0), 0.5)
    with np.errstate(all="ignore"):
        crests = [np.minimum(1 / abs(rates), 0.5) for rates, _ in g.terms]
        shares = np.vstack([_CHECKS[:, None] + 0 * starts, *crests]).clip(margins, 1 - margins)
        wanted = evaluate(node, {"t": starts + shares * g.lengths})
        scale = np.max(abs(wanted))
        # What the rounding of the values, and that of the times along the slopes, may account for.
        noise = 1e-13 * scale + 1e-14 * (g.sizes[0] + g.sizes[1] * g.knots[1:] / g.lengths)
        close = abs(g.values(pieces, shares) - wanted) <= 100 * noise
        return bool(close.all() and g.sizes[0].max() <= _CANCELLATION * scale <= limits.NUMBER_SIZE)


def _interpolant(survey: Survey, tolerance: float) -> ExponentialPolynomial | None:
    """Polynomials through the Gauss points of pieces that are halved until they fit. None at a pole."""
    end, walls = survey.end, np.concatenate([[0], survey.switches, [survey.end]])
    after = np.searchsorted(walls, survey.times).clip(1, walls.size - 1)
    apart = np.minimum(walls[after] - survey.times, survey.times - walls[after - 1]) > 1e-9 * survey.times
    edges = np.union1d(walls, survey.times[apart])
    lows, highs, scale = edges[:-1], edges[1:], None
    starts, coefficients = list[Array](), list[Array]()
    while lows.size:
        if survey.unresolved_from is not None or lows.size + sum(map(len, starts)) > _MOST_PIECES:
            return None
        times = lows + np.append(NODES, _BETWEEN)[:, None] * (highs - lows)
        values = survey.sample(times.ravel()).reshape(times.shape)
        c, sizes = through_nodes(values[: NODES.size]), abs(values).max(axis=0)
        scale = scale or float(abs(values).mean(axis=0) @ (highs - lows) / end)
        misfits = abs(np.vander(_BETWEEN, NODES.size, increasing=True) @ c - values[NODES.size :]).max(axis=0)
        noise = 1e-14 * np.ptp(values, axis=0) * highs / (highs - lows)
        fits = misfits <= tolerance * np.maximum(sizes, scale) + noise
        # Pieces that cannot be halved further are let through, if their misfits add up to little.
        short = ~fits & (highs - lows < 1e-10 * highs + 1e-20 * end)
        if misfits[short] @ (highs - lows)[short] > tolerance * scale * end:
            return None
        done = fits | short
        starts.append(lows[done])
        coefficients.append(c[:, done])
        middles = (lows + highs)[~done] / 2
        lows, highs = np.append(lows[~done], middles), np.append(middles, highs[~done])
    order = np.argsort(knots := np.concatenate(starts))
    term = np.zeros(order.size, dtype=complex), np.hstack(coefficients)[:, order].astype(complex)
    return ExponentialPolynomial(np.append(knots[order], end), [term])
