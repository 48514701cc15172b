"""`forward`, as another program would drive it."""

import cases
import numpy as np
import pytest
from launch import python
from numpy.testing import assert_allclose
from scipy import optimize
from slab import CASE, METHOD, SEALED, TIMES, slab

import subdiffx as sd


def drive():
    problem = sd.Problem(sd.interval([0, 1], 60), 0.9, initial=1, boundary={"right": SEALED})
    times = np.array([3, 0.1, 0, 3, 1])
    model = sd.forward(problem, "alpha,diffusivity", times, method=METHOD, probes={"far": 1})
    found, later = model({"diffusivity": 0.2, "alpha": 0.4}), times > 0
    assert_allclose(found["far"][later], slab(0.4, 0.2, times=times[later])["far"], rtol=1e-5)
    assert found["mass"][2] == pytest.approx(1, abs=0.01)
    target = slab(times=times[later])["mass"]
    best = optimize.least_squares(lambda v: model(v)["mass"][later] - target, [0.5, 0.5], diff_step=1e-6)
    assert_allclose(best.x, [0.6, 0.3], rtol=1e-4)


def test_scipy_drives_it():
    drive()


def test_on_two_ranks():
    python("import test_function; test_function.drive()", ranks=2)


def test_refusals(tmp_path):
    case = sd.read_case(cases.written(tmp_path, CASE.replace("[0, 1]", '[0, "L"]') + "[parameters]\nL = 1\n"))
    model = sd.forward(case, ["diffusivity"], TIMES)
    for values, message in [
        ([1, 2], "one for each of diffusivity"),
        ({"D": 1}, "one for each"),
        (-1, "diffusivity"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            model(values)
    assert_allclose(model(0.3)["mass"], slab(0.9)["mass"], rtol=1e-4)
    for free, times, message in [("L", TIMES, "mesh.bounds is computed from it"), ("alpha", [5], "times")]:
        with pytest.raises(sd.InputError, match=message):
            sd.forward(case, free, times)
