"""Bounds and derivatives of every operation, and tables."""

import numpy as np
import pytest

from subdiffx import InputError
from subdiffx.expressions.bounds import bounds
from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.parser import Symbols, parse
from subdiffx.expressions.tables import Table
from subdiffx.expressions.tree import FUNCTIONS, ZERO, evaluate

KNOTS = np.linspace(-4, 4, 41)
SYMBOLS = Symbols({}, tables={"level": Table("level", KNOTS, np.sin(KNOTS**3))})
ONCE = [f"{name}(x)" for name in FUNCTIONS if name not in ("j0", "j1", "gamma")]
ONCE += ["x^2", "x^3", "x^-2", "x^-1", "x^0.7", "x^-0.6", "2^x", "x*x", "x*y", "x/y", "x/10 - y", "level(x)"]
ONCE += ["min(x, y)", "max(x, y)", "abs(x)^y", "x < y", "x >= 0.3 and not y > 1 or y < -9"]
OTHERS = ["j0(x)", "j1(x)", "gamma(x)", "atan2(x, y)", "atan2(y, x)", "x^y", "abs(y)^x", "mod(x, 0.7)"]
OTHERS += ["where(x < y, x^2, -x)", "floor(x) == 1", "x*sign(y - x)", "level(x*y)/(1 + x^2)", "x^floor(y)"]


def tree(text):
    return parse("key", text, SYMBOLS)


@pytest.mark.parametrize("text", ONCE + OTHERS)
def test_bounds_hold_every_value_and_no_more_where_variables_occur_once(text):
    random = np.random.default_rng(0)
    lows, widths = random.uniform(-5, 5, (2, 200)), 10 ** random.uniform(-3, 1, (2, 200))
    box = {name: (low, low + width) for name, low, width in zip("xy", lows, widths, strict=True)}
    points = {"x": np.linspace(*box["x"], 401)[:, None], "y": np.linspace(*box["y"], 5)[None]}
    values = np.broadcast_to(evaluate(tree(text), points), (401, 5, 200)).reshape(-1, 200)
    low, high = bounds(tree(text), box)
    slack = 1e-12 * (1 + abs(values))
    assert not np.any((values < low - slack) | (values > high + slack))
    tame = np.isfinite(values).all(axis=0) & np.isfinite(high - low) & (widths.max(axis=0) < 0.3)
    assert tame.sum() > 10
    if text in ONCE:
        np.testing.assert_allclose((high - low)[tame], np.ptp(values[:, tame], axis=0), rtol=0.02, atol=1e-12)


def test_what_is_unknown_is_unbounded():
    assert bounds(tree("x + t"), {"x": (0, 1)}) == (-np.inf, np.inf)
    assert bounds(tree("x*sin(t)"), {"x": (0, 2)}) == (-2, 2)
    assert bounds(tree("(x > 3)*t"), {"x": (0, 2)}) == (0, 0)
    assert bounds(tree("t^-0.5"), {"t": (0, 4)}) == (0.5, np.inf)


@pytest.mark.parametrize("text", ONCE + OTHERS)
def test_derivatives_match_differences(text):
    x, y = np.random.default_rng(1).uniform(-3, 3, (2, 100))
    before, after = (evaluate(tree(text), {"x": x + step, "y": y}) for step in (-1e-7, 1e-7))
    wanted = (after - before) / 2e-7
    found = np.broadcast_to(evaluate(derivative(tree(text), "x"), {"x": x, "y": y}), x.shape)
    defined = np.isfinite(wanted)
    assert defined.sum() > 10
    np.testing.assert_allclose(found[defined], wanted[defined], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "x", "wanted"),
    [("sqrt(max(x, 0))", -1, 0), ("tanh(x)", 1e3, 0), ("x^2", 0, 0), ("x^1", 0, 1), ("j1(x)", 0, 0.5)],
)
def test_derivatives_are_finite_where_the_slope_is(text, x, wanted):
    assert evaluate(derivative(tree(text), "x"), {"x": x}) == wanted


def test_the_derivative_of_a_linear_formula_is_free_of_its_variable():
    assert derivative(tree("0.7*(y - x)/3 + sin(t)*x"), "x").names == {"t"}
    assert derivative(tree("y*(x < 1)"), "x") == ZERO


def test_a_table_joins_its_rows_and_stays_level_beyond_them():
    table = Table("sin", [3, 1, 1, 0], [0, 4, 4, 2])
    node = parse("key", "sin(2*t) + SIN(0)", Symbols({}, tables={"sin": table}))
    assert evaluate(node, {"t": [-1, 0.25, 1, 9]}).tolist() == [2, 3, 2, 0]
    assert table == Table("sin", [0, 1, 3], [2, 4, 0]) != Table("sin", [0, 1, 3], [2, 4, 1])
    with pytest.raises(InputError, match=r"is a table.*level\(t\)"):
        tree("2*level")
    with pytest.raises(InputError, match="Did you mean 'level'"):
        tree("levle(t)")


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([0, 1, 1, 2], [0, 1, 2, 3], "1 after 1 in its first column, in row 3"),
        ([0, 2, 1, 3], [0, 1, 2, 3], "1 after 2"),
        ([0, 1], [0, np.nan], "nan in its row 2"),
        ([0, 1], [0, 1, 2], "one length"),
        ([0], [1], "at least two"),
        ([], [], "at least two"),
        (["a", "b"], [0, 1], "real numbers"),
        ([0, 1], [0, 1j], "real numbers"),
    ],
)
def test_bad_tables_are_refused(x, y, message):
    with pytest.raises(InputError, match=f"^tables.level .*{message}"):
        Table("level", x, y)
