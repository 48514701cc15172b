"""An offset in the data, as of 293 K, hides nothing of how they vary."""

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.expressions.parser import Symbols
from subdiffx.expressions.tables import Table
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.problem.data import datum
from subdiffx.solver.collocated.step import Span
from subdiffx.solver.collocated.timeline import DataTimeline
from subdiffx.solver.decomposed.forcing.piecewise import closed_form


@pytest.mark.parametrize("offset", [0, 293])
def test_a_step_may_not_pass_over_a_faint_pulse(offset):
    wall = sd.Value(f"{offset} + 0.01*exp(-((t - 0.43)/0.001)^2)")
    problem = sd.Problem(sd.interval(cells=2), 1, boundary={"left": wall})
    timeline = DataTimeline(WeakForm(Discrete(problem, 1), 1.0))
    assert timeline.hide_in(Span(0.0, 1.0, False), 3, np.array([1.0]), 1e-4)
    assert not timeline.hide_in(Span(0.5, 1.0, False), 3, np.array([1.0]), 1e-4)


@pytest.mark.parametrize("offset", [0, 293])
def test_an_interpolant_follows_a_small_wave(offset):
    level = Table("level", [0, 0.4, 1], [-3, 3, 0])
    given = datum("value", f"{offset} + 0.1*tanh(level(t))", Symbols({}, tables={"level": level}))
    t = np.linspace(0.001, 1, 999)
    found = closed_form(given, given.node, 1.0, 1e-7, always=True).integral(0, t)[:, 0]
    np.testing.assert_allclose(found - offset, 0.1 * np.tanh(level(t)), rtol=0, atol=0.2 * 1e-7)
