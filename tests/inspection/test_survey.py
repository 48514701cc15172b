"""A survey finds every pulse, however it is spelt, and stays short for tame data."""

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.expressions.parser import Symbols
from subdiffx.expressions.tables import Table
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.loads import terms
from subdiffx.inspection import Survey
from subdiffx.problem.data import datum

# Pulses of height 1 around s = 0, which are above 1/4 for |s| < w/2.
PULSES = [
    "exp(-({s}/{w})^2)",
    "exp(-{s}*{s}/{w}^2)",
    "exp(-abs({s})/{w})",
    "1/(1 + ({s}/{w})^4)",
    "max(0, 1 - abs({s})/{w})",
    "(tanh({s}/{w} + 2) - tanh({s}/{w} - 2))/2",
    "erfc({s}/{w} - 2)*erfc(-{s}/{w} - 2)/4",
    "abs({s}) < {w}",
    "({s} > -{w})*({s} < {w})",
    "heaviside({s} + {w}) - heaviside({s} - {w})",
    "1 - ({s}^2 > {w}^2)",
    "1 - min(1, ({s}/{w})^2)",
    "floor(1.5/(1 + ({s}/{w})^2))",
]


def rule_of(domain):
    discrete = Discrete(sd.Problem(domain, 0.5, source=1), 1)
    return terms(discrete.space, discrete.equations[0], [])[0].rule


@pytest.fixture(scope="module")
def line():
    return rule_of(sd.interval(cells=20))


@pytest.fixture(scope="module")
def square():
    return rule_of(sd.rectangle(cells=64))


def surveyed(text, rule=None, end=1.0, **tables):
    given = datum("source", text, Symbols({}, tables=tables))
    return Survey(given, given.node, rule, end)


@pytest.mark.parametrize("spelling", PULSES)
@pytest.mark.parametrize("background", ["0", "1e4*(2 + sin(t/9 + x))"])
def test_every_sample_point_sees_a_travelling_pulse(spelling, background, line):
    random = np.random.default_rng(PULSES.index(spelling))
    arrival, slowness, width = (
        random.uniform(5, 95),
        10 ** random.uniform(-4, 0),
        10 ** random.uniform(-6, -2),
    )
    pulse = spelling.format(s=f"(t - {arrival} - {slowness}*x)", w=width)
    survey = surveyed(f"{background} + ({pulse})", line, 100)
    assert surveyed(pulse, line, 100).sample(survey.times).max(axis=0).min() > 0.25
    assert survey.times.size < 2000


@pytest.mark.parametrize(
    ("text", "peaks"),
    [
        ("exp(-1e8*(t^2 - 0.74*t + 0.1369))", [0.37]),
        ("exp(-15*t - 1e7*cos(10*t)^2)", np.pi / 20 * np.array([1, 3, 5])),
        ("t^-0.6*(1 + exp(-1e18*(t - 1e-6)^2))", [1e-6]),
        ("cos(1e-3*exp(-1e10*(t - 0.9)^2))", [0.9]),
    ],
)
def test_pulses_in_time_alone_are_found(text, peaks):
    times = surveyed(text).times
    assert np.all(abs(times[:, None] - peaks).min(axis=0) < 1e-4 * np.array(peaks))


@pytest.mark.parametrize(
    "text",
    [
        "exp(-((x - 0.713)^2 + (y - 0.277)^2)/0.01^2 - ((t - 0.613)/1e-5)^2)",
        "(x - 0.713)^2 + (y - 0.277)^2 + 1e4*(t - 0.613)^2 < 0.01^2",
        "1 - ((x - 0.713)^2 + (y - 0.277)^2 + 1e4*(t - 0.613)^2 > 0.01^2)",
        "exp(-((x - 1e4*(t - 0.613))^2 + (y - 0.277)^2)/0.006^2)",
    ],
)
def test_a_flash_between_the_sample_points_gets_its_own(text, square):
    survey = surveyed(f"1 + x*t + ({text})", square)
    x, t = survey.sample_points["x"], survey.times[:, None]
    assert (survey.sample(survey.times) - 1 - x * t).max() > 0.4


@pytest.mark.parametrize(
    "text", ["1", "x", "sin(5*t)", "t^-0.6", "t*exp(-t)", "exp(-50*((x - 0.3 - 0.4*t)^2 + (y - 0.5)^2))"]
)
def test_tame_data_need_few_times(text, square):
    survey = surveyed(text, square)
    assert survey.times.size < 100
    assert survey.width < 400
    assert (survey.times[-1], survey.switches.size, survey.unresolved_from) == (1, 0, None)


def test_the_rows_of_a_table_are_switches():
    minutes = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 10_000))
    survey = surveyed("level(60*t)*(t < 3)", end=100, level=Table("level", minutes, np.sin(minutes)))
    np.testing.assert_allclose(
        np.setdiff1d(survey.switches, survey.jumps), minutes[minutes < 6000] / 60, rtol=1e-15
    )
    assert survey.jumps.tolist() == [3]


def test_data_too_fast_to_bound_are_marked():
    assert surveyed("sin(1e9*t)").unresolved_from is not None
