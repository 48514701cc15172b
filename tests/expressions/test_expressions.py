"""The expression parser: what it reads, what it refuses, and that it runs nothing.

`FUZZ_EXAMPLES=20000 pytest tests/test_expressions.py` fuzzes for longer.
"""

import math
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subdiffx import InputError
from subdiffx.expressions.jets import NoExpansion, expand
from subdiffx.expressions.parser import constant, parse
from subdiffx.expressions.separation import separate
from subdiffx.expressions.tree import evaluate
from subdiffx.runtime import limits

X, Y, T = 0.3, 1.7, 0.6
PLACE = {"x": X, "y": Y, "z": -2.0, "t": T}
PARAMETERS = {"omega": 5.0, "D_0": 2.0, "alpha": 0.5, "κ": 3.0}
FUZZ = settings(
    max_examples=int(os.getenv("FUZZ_EXAMPLES", 200)), derandomize=True, database=None, deadline=None
)


def value(text):
    return float(evaluate(parse("key", text, PARAMETERS), PLACE))


@pytest.mark.parametrize(
    ("text", "wanted"),
    {
        "1 - 2 - 3": -4,
        "12/3/2*5": 10,
        "-2**2": -4,
        "2^3^2": 512,
        "2**-1*4": 2,
        "2*-x": -2 * X,
        "1/2": 0.5,
        "1e3 + .5 + 2. + 1E-1": 1002.6,
        "omega*D_0*κ*alpha": 15,
        "SIN(PI*X) + Omega": math.sin(math.pi * X) + 5,
        "2·π − x² ÷ α": 2 * math.pi - 2 * X**2,
        "10⁻³ × ½": 5e-4,
        "0 < x < 0.2": 0,
        "x ≥ 0.3 and not y < 1 or t == 7": 1,
        "1 or 0 and 0": 1,
        "(x != y) + (x <= y)": 2,
        "where(x > 1, log(-x), 7)": 7,
        "min(3, y, 2) + max(x, t)": Y + T,
        "mod(z, 1.5) + floor(z/3) + ceil(x) + sign(z) + heaviside(x - 0.3)": 1,
        "gamma(y) + erf(x) + erfc(t)": math.gamma(Y) + math.erf(X) + math.erfc(T),
        "ln(e) + log(e**2) + log10(1000) + sqrt(16) + pow(2, 3) + abs(z)": 20,
        "atan2(y, z) + arccos(x) + asinh(y)": math.atan2(Y, -2) + math.acos(X) + math.asinh(Y),
        " x\n+\ty ": X + Y,
    }.items(),
)
def test_values(text, wanted):
    assert value(text) == pytest.approx(wanted, rel=1e-14)


@pytest.mark.parametrize("text", ["sqrt(z) > 0", "where(log(z) < 0, 1, 2)", "not sqrt(z)", "max(1, sqrt(z))"])
def test_a_condition_does_not_hide_an_undefined_value(text):
    assert math.isnan(value(text))


@pytest.mark.parametrize(
    ("text", "message"),
    {
        "": "ends too early",
        "sin(x": "close every bracket",
        "x)": "cannot stand here",
        "2x": "operator is missing",
        "(x)(y)": "operator is missing",
        "1½": "operator is missing",
        "0,5": "decimal comma",
        "exp(0,5*x)": "decimal comma",
        "x = 1": "cannot stand here",
        "x // 2": "cannot stand here",
        "sni(x)": "Did you mean 'sin'",
        "omgea*t": "Did you mean 'omega'",
        "t/T": r"'T' is unknown.*\[parameters\]",
        "sin x": "in brackets",
        "where(x, 1)": "takes 3",
        "1/0": "finite",
        "sqrt(-1)": "real",
        "1e101": r"1e\+100",
        "9**9**9**9": r"1e\+100",
        "9" * 5000: r"1e\+100",
        "x+" * limits.EXPRESSION_LENGTH + "x": "10,000 characters",
        "(" * 101 + "x" + ")" * 101: "nests too deeply",
        "-" * 5000 + "x": "nests too deeply",
        "x" + "**x" * 3000: "nests too deeply",
        "max(" + "x, " * 3000 + "x)": "nests too deeply",
        "sign(" * 40 + "x" + ")" * 40: "nests too deeply",  # each level doubles the tree
    }.items(),
    ids=lambda text: text[:16],
)
def test_refusals_name_the_key_and_the_cause(text, message):
    with pytest.raises(InputError, match=f"^key = .*{message}") as refusal:
        value(text)
    assert len(str(refusal.value)) < 500


def test_expressions_just_inside_the_limits():
    assert value("+".join(["x"] * 5000)) == pytest.approx(5000 * X)
    assert value("(" * 99 + "x" + ")" * 99) == X
    assert value("abs(" * 99 + "z" + ")" * 99) == 2
    assert value(" or ".join(["x>1"] * 1400)) == 0
    assert value("1e100") == 1e100


def test_a_constant_has_no_variables():
    assert constant("key", "2*omega", PARAMETERS) == 10
    with pytest.raises(InputError, match="remove t, x"):
        constant("key", "x*t", PARAMETERS)


@pytest.mark.parametrize(
    "code",
    [
        "open({!r}, 'w')",
        "__import__('pathlib').Path({!r}).touch()",
        "(lambda: open({!r}, 'w'))()",
        "[open({!r}, 'w') for x in (1,)]",
        "x; open({!r}, 'w')",
        "sin.__globals__['__builtins__']['open']({!r}, 'w')",
        "ｏｐｅｎ({!r}, 'w')",
    ],
)
def test_python_is_refused_and_never_run(code, tmp_path):
    with pytest.raises(InputError):
        value(code.format(str(tmp_path / "ran")))
    assert not any(tmp_path.iterdir())


WORDS = "x t 0 1 2.5 1e99 e pi omega ( ) , + - * / ** ^ < >= == and or not sin log max where mod ² − . _"


@FUZZ
@given(st.text(max_size=30) | st.lists(st.sampled_from([*WORDS.split(), " "]), max_size=14).map("".join))
def test_any_text_is_a_number_or_a_refusal(text):
    try:
        outcome = value(text)
    except InputError as error:
        outcome = str(error)
    assert isinstance(outcome, float) or (outcome.startswith("key = ") and len(outcome.splitlines()) == 1)


def formulas(*forms):
    """Text that is both an expression and, but for its names, Python."""

    def longer(parts):
        return st.builds(lambda form, *args: form.format(*args), st.sampled_from(forms), parts, parts, parts)

    return st.recursive(st.sampled_from(["x", "y", "t", "t", "0.5", "2.0", "3.0"]), longer, max_leaves=12)


SMOOTH = "{} + {}", "{} - {}", "{}*{}", "-{}", "({})", "({})**2", "sin({})", "cos({})", "exp(-({})**2)"
SMOOTH += "{}/(2 + cos({}))", "sqrt(1 + ({})**2)", "atan({})", "tanh({})", "erf({})", "log(3 + sin({}))"
PIECES = (
    "abs({})",
    "max({}, {})",
    "where({} < 0.77, {}, {})",
    "where(x < 1 and t > 0.4, {}, {})",
    "cosh(x - t)",
)
PYTHON = vars(math) | {"where": lambda condition, a, b: a if condition else b}


@FUZZ
@given(formulas(*SMOOTH, *PIECES))
def test_values_agree_with_python(text):
    assert value(text) == pytest.approx(eval(text, PYTHON | PLACE), rel=1e-9, abs=1e-9)


@FUZZ
@given(formulas(*SMOOTH[:9], *PIECES))
def test_products_add_up_to_the_expression(text):
    node = parse("key", text, {})
    grid = {"x": np.linspace(-1, 2, 7), "y": Y, "t": np.linspace(0.1, 1, 5)[:, None]}
    if (products := separate(node)) is not None:
        assert not any(space.in_time or time.in_space for space, time in products)
        parts = [evaluate(space, grid) * evaluate(time, grid) for space, time in products]
        assert np.all(abs(sum(parts) - evaluate(node, grid)) <= 1e-9 * (1 + sum(map(abs, parts))))


@FUZZ
@given(formulas(*SMOOTH))
def test_expansions_in_time_match_the_derivatives(text):
    node, step = parse("key", text, {}), 1e-4
    try:
        terms = expand(node, PLACE, T, T + 1e-9).terms
    except NoExpansion:
        pytest.fail("a smooth expression has no expansion")
    before, now, after = (evaluate(node, PLACE | {"t": T + k * step}) for k in (-1, 0, 1))
    wanted = [now, (after - before) / (2 * step), (after - 2 * now + before) / (2 * step**2)]
    found = [terms.get(power, 0) for power in (0, 1, 2)]
    np.testing.assert_allclose(found, wanted, atol=1e-4 * (1 + abs(np.array(wanted)).max()))


@pytest.mark.parametrize(
    ("text", "advice"), [("30 days", r'day = 86400.*"30\*day"'), ("5 mm", r'"5\*mm"'), ("2 x", r"as 2\*x")]
)
def test_a_number_with_a_unit_is_told_how_to_define_it(text, advice):
    with pytest.raises(InputError, match=advice):
        parse("time.end", text, {})
