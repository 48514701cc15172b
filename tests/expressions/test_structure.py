"""What is read off a formula: its products, where it switches, and its poles."""

import numpy as np
import pytest

from subdiffx.expressions.branches import branch_changes
from subdiffx.expressions.parser import parse
from subdiffx.expressions.separation import factored, multiplied_out, separate
from subdiffx.expressions.singularities import growth_exponent, pole
from subdiffx.expressions.tree import UNKNOWN, evaluate, substituted, unknown, variable

GRID = {"x": np.linspace(0.1, 2, 7), "t": np.linspace(0.1, 1, 5)[:, None], UNKNOWN + "u": 1.7}


def tree(text):
    """With z for the unknown."""
    return substituted(parse("key", text, {}), lambda part: unknown("u") if part == variable("z") else None)


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("2*z", ["1"]),
        ("-3*x*t*z", ["x"]),
        ("(x + t)*(z - 1)", ["x", "x", "1", "1"]),
        ("z*sin(t)/x", ["1/x"]),
        ("where(x < 1, z, t)", ["where(x < 1, 1, 0)", "where(x < 1, 0, 1)"]),
    ],
)
def test_monomials_add_up_and_keep_the_weights_that_checkpoints_hold(text, weights):
    terms = multiplied_out(tree(text))
    parts = [evaluate(m.space, GRID) * evaluate(m.time, GRID) * (1.7 if m.species else 1) for m in terms]
    assert np.allclose(sum(parts), evaluate(tree(text), GRID), rtol=1e-13)
    for term, weight in zip(terms, weights, strict=True):
        assert np.allclose(evaluate(term.space, GRID), evaluate(tree(weight), GRID), rtol=1e-13)


@pytest.mark.parametrize("text", ["z*z", "abs(z)", "z*(z > 0)", "z*sin(x*t)", "where(t < 1, z, 0)"])
def test_what_is_not_written_as_linear_has_no_monomials(text):
    assert multiplied_out(tree(text)) is None


def test_identities_are_used_only_on_request():
    assert len(separate(tree("sin(x - t)"))) == 2
    assert factored(tree("exp(x - t)")) is None
    assert factored(tree("x*(1 + t)")) == (tree("x"), tree("1 + t"))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("x < -0.3", [-0.3]),
        ("x > 0", [0]),
        ("abs(x - 0.123) < 1e-9", [0.123 - 1e-9, 0.123 + 1e-9]),
        ("floor(2.5*x)", [-0.8, -0.4, 0, 0.4, 0.8]),
    ],
)
def test_bounds_find_changes_that_the_samples_hide(text, wanted):
    found = branch_changes(tree(text), "x", np.array([-1, 0.9]), 100, bounded=True, resolution=1e-18)
    np.testing.assert_allclose(found, wanted, rtol=1e-15, atol=1e-17)


def test_the_search_for_changes_stops_beyond_the_most():
    assert 100 < branch_changes(tree("floor(1e9*t)"), "t", np.array([0.0, 1.0]), 100).size < 1000


def test_a_pole_is_located_and_measured():
    peak, exponent = pole(lambda x: np.hypot(*(x - [0.31, 0.47]).T) ** -1.5, np.full(2, 0.4), 0.2 * np.eye(2))
    np.testing.assert_allclose([*peak, exponent], [0.31, 0.47, 1.5], rtol=1e-4)
    assert growth_exponent([4, 0, np.inf], [1, 1, 1], 16) == pytest.approx([0.5, 0, 0])


def test_a_repeated_part_is_evaluated_once():
    node = tree(" + ".join(f"{k}*x^{k}*exp(-1/(3 + t))" for k in range(5, 11)))
    merged, repeated = node.shared
    assert (merged, repeated) == (node, [tree("exp(-1/(3 + t))")])
    x = np.linspace(0, 1, 5)
    for t in (0.0, 1.0):
        wanted = sum(k * x**k for k in range(5, 11)) * np.exp(-1 / (3 + t))
        np.testing.assert_allclose(evaluate(node, {"x": x, "t": t}), wanted, rtol=1e-14)
