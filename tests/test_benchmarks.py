"""The benchmarks compare with sound baselines and a sound reference. Nothing here is timed."""

import json
import sys
from functools import cache, partial
from pathlib import Path

import launch
import mpmath
import numpy as np
import pytest

import subdiffx as sd

sys.path.append(str(Path(__file__).parents[1]))  # the benchmarks are not installed

from benchmarks import allen_cahn, cases, schemes
from benchmarks.ladders import Rung, arrival, rung
from benchmarks.library import pycaputo
from benchmarks.reference import Reference, tensor_domain

FINAL, LARGEST = 0, 1


@cache
def contest(alpha, dim=1, source=cases.product):
    problem = sd.Problem(tensor_domain(dim, 8), alpha, initial=cases.INITIAL, source=source(dim))
    return problem, Reference(problem)


def order(scheme, alpha, kind, steps, **options):
    coarse, fine = (rung(scheme, *contest(alpha, **options), n).errors[kind] for n in (steps, 2 * steps))
    return np.log2(coarse / fine)


@pytest.mark.parametrize("alpha", [0.25, 0.9])
def test_the_reference_agrees_with_mpmath(alpha):
    """Two cells leave one unknown: u/3 has the derivative 0.5 cos 5t − 4u, and u(0) = 3/4."""
    problem = sd.Problem(tensor_domain(1, 2), alpha, initial=cases.INITIAL, source="cos(5*t)")
    reference = Reference(problem)

    def transform(z):
        return (0.75 * z**alpha / z + 1.5 * z / (z**2 + 25)) / (z**alpha + 12)

    for t in (1e-30, 1e-4, 0.3, 1):
        with mpmath.workdps(40):
            u = float(mpmath.invertlaplace(transform, t))
        assert reference.error(t, np.full(3, u)) < 1e-12


@pytest.mark.parametrize("alpha", [0.25, 0.5, 0.9])
@pytest.mark.parametrize(("dim", "source"), [(1, cases.product), (2, cases.moving)])
def test_convolution_quadrature_has_order_three(alpha, dim, source):
    found = order(schemes.convolution_quadrature, alpha, FINAL, 256, dim=dim, source=source)
    assert found == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("alpha", [0.25, 0.5, 0.9])
def test_graded_l1_has_order_two_minus_alpha(alpha):
    scheme = partial(schemes.l1, grading=4 * (2 - alpha) / alpha)
    assert order(scheme, alpha, LARGEST, 1024) == pytest.approx(2 - alpha, abs=0.1)


def test_graded_l1_with_newton_converges_to_collocation():
    data = {"initial": cases.INITIAL, "diffusivity": allen_cahn.DIFFUSIVITY, "source": allen_cahn.SOURCE}
    problem, scheme = sd.Problem(sd.rectangle(cells=8), 0.6, **data), partial(allen_cahn.newton_l1, grading=3)
    judge = allen_cahn.Tight(problem)
    coarse, fine = (rung(scheme, problem, judge, n, throughout=False).errors[FINAL] for n in (256, 512))
    assert np.log2(coarse / fine) == pytest.approx(1.4, abs=0.1)


def test_pycaputo_has_order_two():
    assert order(partial(pycaputo, grading=2), 0.9, FINAL, 128) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("source", [cases.product, cases.moving])
def test_the_product_agrees_with_the_reference_at_all_times(source):
    assert rung(schemes.subdiffx, *contest(0.5, 2, source), 4096).errors[LARGEST] < 2e-9


def test_arrivals_say_when_they_are_extrapolated():
    rungs = [Rung(10, 1.0, (1e-2, 0.5)), Rung(20, 4.0, (1e-4, 0.4)), Rung(40, 16.0, (1e-6, 0.3))]
    inside, beyond = arrival(rungs, FINAL, 1e-5), arrival(rungs, FINAL, 1e-8)
    assert (inside.seconds, inside.extrapolated) == (pytest.approx(8), False)
    assert (beyond.seconds, beyond.steps, beyond.extrapolated) == (pytest.approx(32), pytest.approx(80), True)
    assert np.isinf(arrival(rungs, LARGEST, 1e-5).seconds)


def test_the_quick_mode_runs(tmp_path):
    arguments = ["-m", "benchmarks", "whole_run", "accuracy", "--quick", "--output", tmp_path]
    done = launch.finish(launch.start(arguments, cwd=Path(__file__).parents[1]))
    assert done.returncode == 0, done.stderr
    assert "| The floor |" in (tmp_path / "whole_run.md").read_text()
    assert "pycaputo" in done.stdout
    assert json.loads((tmp_path / "accuracy.json").read_text())
    assert (tmp_path / "performance.png").read_bytes().startswith(b"\x89PNG")
