"""Hydrogen in a foil, from a case file with `mesh.tolerance`, against finite volumes."""

import dataclasses

import kinetics_desorption as desorption
import numpy as np
import pytest
from sampling import WHOLE

import subdiffx as sd

pytestmark = pytest.mark.statistical
slow = pytest.mark.skipif(not WHOLE, reason="it is slow, so `make verify` runs it")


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


def assert_close(solution, allowed):
    rows = np.isin(solution.series["t"], desorption.TIMES)
    for name, expected in desorption.CONVERGED.items():
        assert gap(solution.series[name][rows], expected) < allowed, name
    # The flux under the beam is five times the peak on the ramp, which is what an experiment measures.
    ramp = desorption.TIMES > desorption.RAMP_ON
    spectrum = np.array(desorption.CONVERGED["desorption"])[ramp]
    assert gap(solution.series["desorption"][rows][ramp], spectrum) < allowed


@slow
def test_the_model_on_a_coarse_graded_mesh():
    case, cells = sd.read_case(desorption.CASE), 40
    domain = sd.interval([0, desorption.THICKNESS], cells=cells)
    x = domain.mesh.geometry.x[:, 0]
    x[:] = desorption.graded(cells)[np.rint(x * cells / desorption.THICKNESS).astype(int)]
    outputs = {"times": desorption.TIMES, "fluxes": ["left"], "series": {"desorption": "-mobile_flux_left"}}
    problem = dataclasses.replace(case.problem, domain=domain)
    assert_close(sd.solve(problem, sd.TimeGrid(500, tolerance=1e-2), **outputs), 0.1)


@slow
def test_the_case_meets_its_tolerances():
    solution = sd.solve(sd.read_case(desorption.CASE))
    assert solution.summary["warnings"] == []
    assert_close(solution, 1e-2 + 1e-4 + desorption.UNCERTAINTY)
