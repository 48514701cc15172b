"""Interval arithmetic in time holds every value and slope, and is tight where plain bounds are not."""

import numpy as np
import pytest

from subdiffx.expressions.bounds import bounds
from subdiffx.expressions.parser import Symbols, parse
from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import evaluate
from subdiffx.inspection.pulses import TimeEnclosures

KNOTS = np.linspace(0, 4, 21)
SYMBOLS = Symbols({}, tables={"level": Table("level", KNOTS, np.sin(KNOTS**2))})
FORMULAS = [
    "t*exp(-t) - x*t^2",
    "sin(t^2 - x)*cos(3*t)",
    "1/(t - 1 - x)",
    "tan(t)*t",
    "atan2(sin(t), cos(t))",
    "abs(t - 2)*sqrt(t)",
    "min(t, x + 1)*max(t, 2)",
    "where(t > x + 1, t^2, -t)",
    "t - floor(t)",
    "level(t)*level(x + t/2)",
    "t^t/gamma(t)",
    "j0(5*t) - erf(t - x)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_every_value_and_every_chord_is_enclosed(text):
    random, node = np.random.default_rng(0), parse("key", text, SYMBOLS)
    x, lows = random.uniform(0, 1, 300), random.uniform(0.01, 4, 300)
    times = np.linspace(lows, lows + 10 ** random.uniform(-3, 0, 300), 101)
    with np.errstate(all="ignore"):
        found = TimeEnclosures({"x": x}, times[0], times[-1]).of(node)
    values = evaluate(node, {"x": x, "t": times})
    chords = np.diff(values, axis=0) / np.diff(times, axis=0)
    for (low, high), seen in ((found.bounds, values), (found.slope, chords)):
        slack = 1e-8 * (1 + abs(seen))
        assert np.all((low - slack <= seen) & (seen <= high + slack))
        assert np.isfinite(high - low).mean() > 0.7


def test_slopes_tighten_the_bounds_where_t_repeats():
    """Around its least value, (t − 1)² written out has bounds of second order in the width."""
    node, lows, highs = parse("key", "t^2 - 2*t + 1", {}), np.array([0.999]), np.array([1.001])
    assert np.ptp(bounds(node, {"t": (lows, highs)})) > 7e-3
    with np.errstate(all="ignore"):
        assert np.ptp(TimeEnclosures({}, lows, highs).of(node).bounds) < 1e-5
