"""Hydrogen in a foil, from a case file with `mesh.tolerance`, against finite volumes."""

import kinetics_desorption as desorption
import numpy as np
import pytest
from sampling import WHOLE

import subdiffx as sd

pytestmark = pytest.mark.statistical


def gap(found, expected):
    return abs(np.subtract(found, expected)).max() / np.abs(expected).max()


def test_the_finite_volumes_give_the_stated_figures():
    if WHOLE:
        for name, (values, error) in desorption.reference(800).items():
            assert error < desorption.UNCERTAINTY
            assert gap(values, desorption.CONVERGED[name]) < 1e-5
    else:
        coarse = desorption.finite_volumes(100, rtol=1e-4)
        for name in ("desorption", "shallow_mass", "deep_mass"):
            assert gap(coarse[name], desorption.CONVERGED[name]) < 0.01


def test_the_case_meets_its_tolerances():
    in_space, in_time = (1e-2, 1e-4) if WHOLE else (5e-2, 1e-3)
    case = sd.read_case(desorption.CASE, {"mesh.tolerance": in_space, "time.tolerance": in_time})
    solution = sd.solve(case)
    assert solution.summary["warnings"] == []
    rows = np.isin(solution.series["t"], desorption.TIMES)
    allowed = in_space + in_time + desorption.UNCERTAINTY
    for name, expected in desorption.CONVERGED.items():
        assert gap(solution.series[name][rows], expected) < allowed, name
    # The flux under the beam is five times the peak on the ramp, which is what an experiment measures.
    ramp = desorption.TIMES > desorption.RAMP_ON
    spectrum = np.array(desorption.CONVERGED["desorption"])[ramp]
    assert gap(solution.series["desorption"][rows][ramp], spectrum) < allowed
