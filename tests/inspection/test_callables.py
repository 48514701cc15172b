"""Every engine reads the same report on a callable, and so gives the same warnings and results."""

import math
import warnings

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.expressions.parser import Symbols
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.forms.loads import terms
from subdiffx.inspection import Survey
from subdiffx.problem.data import datum
from subdiffx.solver.collocated.timeline import DataTimeline

STEPPING = ["bdf3-l2", "collocation"]
SCHEMES = [*STEPPING, "inversion"]
KNOTS, LEVELS = np.array([0, 0.21, 0.37, 0.8, 1]), np.array([0, 2, -1, 1, 0.5])


def vessel(source, alpha=1, **data):
    return sd.Problem(sd.interval(cells=2), alpha, source=source, boundary={"default": sd.Flux()}, **data)


def solved(problem, scheme, grid):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.AccuracyWarning)
        return sd.solve(problem, grid, sd.Method(scheme=scheme))


def timeline(problem):
    return DataTimeline(WeakForm(Discrete(problem, 1), 1.0))


def surveyed(source, cells=2):
    discrete = Discrete(sd.Problem(sd.interval(cells=cells), 0.5, source=source), 1)
    (term,) = terms(discrete.space, discrete.equations[0], [])
    return Survey(term.datum, term.node, term.rule, 1.0)


def chopped(jumps):
    """exp(t), switched off and on at `jumps` even times."""
    return lambda t: math.exp(t) * (math.floor((jumps + 0.5) * t) % 2 == 0)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_two_dozen_jumps_are_landed_on(scheme):
    solution = solved(vessel(lambda x, t: chopped(24)(t)), scheme, sd.TimeGrid(1, tolerance=1e-4))
    t, ons = solution.series["t"], np.arange(0, 25, 2)[:, None] / 24.5
    wanted = (np.exp(t.clip(ons, ons + 1 / 24.5)) - np.exp(ons)).sum(axis=0)
    np.testing.assert_allclose(solution.series["mass"], wanted, atol=1e-4 * wanted.max())
    assert solution.summary["warnings"] == []


@pytest.mark.parametrize("scheme", STEPPING)
def test_too_many_jumps_get_a_warning(scheme):
    solution = solved(vessel(lambda x, t: chopped(150)(t)), scheme, sd.TimeGrid(1, 8))
    assert sum("model.source jumps at 150 times" in note for note in solution.summary["warnings"]) == 1


def test_the_inversion_declines_jumps_that_were_not_found():
    with pytest.raises(sd.SolveError, match=r"cannot meet the tolerance.*model\.source"):
        solved(vessel(lambda x, t: chopped(150)(t)), "inversion", sd.TimeGrid(1, tolerance=1e-4))


def test_a_factor_in_time_has_its_jumps_found_whatever_multiplies_it():
    for profile in (1, "x"):
        survey = surveyed(sd.Product(profile, chopped(700)))
        np.testing.assert_allclose(survey.jumps, np.arange(1, 701) / 700.5, rtol=1e-14)
        assert survey.notes() == []


def test_a_front_is_not_chased_from_point_to_point():
    survey = surveyed(lambda x, t: 1.0 * (x[0] < t), cells=15)
    assert survey.switches.size == 0
    assert ["too many" in note for note in survey.notes()] == [True]


@pytest.mark.parametrize(("width", "all_found"), [(2e-4, True), (2e-5, False)])
def test_a_pulse_between_samples_prompts_more_samples_and_then_a_warning(width, all_found):
    starts = np.arange(1, 10) / 10.3
    starts[4] = 0.5 - width / 2  # this one falls on a sample
    survey = surveyed(lambda x, t: 1 + float(((starts < t) & (t < starts + width)).any()))
    assert (survey.jumps.size == 18) == all_found
    assert ["so short" in note for note in survey.notes()] == ([] if all_found else [True])


def test_single_precision_gets_no_warning():
    assert surveyed(lambda x, t: np.float32(1 + 1e-4 * t)).notes() == []


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_polyline_gives_what_its_table_gives(scheme):
    given = vessel(sd.Product("x", lambda t: np.interp(t, KNOTS, LEVELS)), 0.6)
    written = vessel("x*level(t)", 0.6, tables={"level": (KNOTS, LEVELS)})
    found, wanted = (solved(problem, scheme, sd.TimeGrid(1)) for problem in (given, written))
    assert found.summary["steps"] == wanted.summary["steps"]
    # The half-integral of a sum of ramps, times the profile's total of 1/2.
    bends = np.diff(np.diff(LEVELS) / np.diff(KNOTS), prepend=0)
    mass = np.maximum(found.series["t"][:, None] - KNOTS[:-1], 0) ** 1.6 @ bends / math.gamma(2.6) / 2
    np.testing.assert_allclose(found.series["mass"], mass, atol=1e-5 * abs(mass).max())


def test_collocation_knows_the_knots_and_steps_of_a_polyline_in_a_coefficient():
    rate = sd.Product(1, lambda t: 2 + np.interp(t, KNOTS, LEVELS) + (t > 0.5))
    found = timeline(vessel(1, reaction=rate))
    np.testing.assert_allclose(found.switches, [0.21, 0.37, 0.5, 0.8], rtol=1e-10)
    np.testing.assert_allclose(found.jumps, [0.5], rtol=1e-14)


@pytest.mark.parametrize(
    ("source", "exponent"),
    [
        ("t^-0.3 + 5", 0.3),
        (lambda x, t: t**-0.3 + 5, 0.3),
        ("where(t > 0.5, (t - 0.5)^-0.7, 0)", 0.7),
        (lambda x, t: (1 - np.exp(-t)) / t**1.5, 0.5),
        ("sqrt(t)", 0),
    ],
)
def test_the_exponent_of_a_singularity_is_measured(source, exponent):
    assert surveyed(source).singularity() == pytest.approx(exponent, abs=1e-3)


@pytest.mark.parametrize("scheme", STEPPING)
@pytest.mark.parametrize("source", ["1/t", lambda x, t: 1 / t])
def test_what_is_not_integrable_is_refused_alike(source, scheme):
    with pytest.raises(sd.InputError, match=r"model\.source = .*not integrable at t = 0\. Keep"):
        solved(vessel(source), scheme, sd.TimeGrid(1))


def test_too_many_jumps_in_a_factor_get_a_warning():
    given = datum("source", sd.Product(1, chopped(2500)), Symbols({}))
    assert ["jumps at 2,500 times" in note for note in Survey(given, given.node, None, 1.0).notes()] == [True]
