"""Straight lines between a run's rows follow the exact curve, and a smooth run gets no more rows."""

import launch
import numpy as np
import pytest
from cases import run, series, stopped, summary, written
from scipy import special

import subdiffx as sd
from subdiffx.solver.temporal.rows import chosen_rows


def missed(found, name, exact):
    """The most by which the polyline through the rows misses, as a share of the exact range."""
    times = np.linspace(0, found["t"][-1], 20_001)[1:]
    return abs(np.interp(times, found["t"][1:], found[name][1:]) - exact(times)).max() / np.ptp(exact(times))


@pytest.mark.parametrize(("end", "offset"), [(2, 0), (2, 293), (40, 0)])
def test_a_breakthrough_peak(end, offset):
    """A Gaussian passes the probe within three even rows, or within one early row."""

    def exact(t):
        variance = 0.01**2 + 2 * 1e-4 * t
        return offset + 0.01 / np.sqrt(variance) * np.exp(-((0.4 - t) ** 2) / (2 * variance))

    problem = sd.Problem(
        sd.interval((0, 0.7), cells=120),
        1,
        diffusivity=1e-4,
        velocity=1,
        initial=f"{offset} + exp(-(x - 0.1)^2/(2*0.01^2))",
        boundary={"left": sd.Value(offset), "right": sd.Outflow()},
    )
    grid = sd.TimeGrid(end, tolerance=1e-3 / (1 + offset))
    found = sd.solve(problem, grid, sd.Method(degree=3), probes={"p": [0.5]}).series
    assert missed(found, "p", exact) < 0.03
    assert np.isin(chosen_rows(end), found["t"]).all()
    assert found["t"].size < chosen_rows(end).size + 40


@pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])
def test_the_peak_after_a_late_pulse(scheme):
    """A face of a deep wall is warm for a moment."""

    def exact(t):
        def step(wait):
            return special.erfc(0.05 / (2 * np.sqrt(np.maximum(wait, 1e-300))))

        return step(t - 0.103) - step(t - 0.106)

    wall = sd.Problem(sd.interval((0, 2), cells=100), 1, boundary={"left": sd.Value("0.103 < t < 0.106")})
    method, grid = sd.Method(scheme=scheme, degree=3), sd.TimeGrid(0.3, tolerance=1e-4)
    found = sd.solve(wall, grid, method, probes={"p": [0.05]}).series
    assert missed(found, "p", exact) < 0.03
    np.testing.assert_allclose(found["p"], exact(found["t"]), atol=1e-3)


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize("data", [{}, {"initial": 1}, {"initial": 293, "source": "sin(pi*x)"}])
def test_smooth_and_constant_series_get_no_more_rows(alpha, data):
    boundary = {"left": sd.Value(data.get("initial", 1)), "right": sd.Flux()}
    problem, method = sd.Problem(sd.interval(cells=20), alpha, boundary=boundary, **data), "collocation"
    found = sd.solve(problem, sd.TimeGrid(1), sd.Method(scheme=method), probes={"p": [0.5]}, fluxes=["left"])
    assert found.series["t"].tolist() == chosen_rows(1).tolist()


CASE = """
model = { alpha = 1, velocity = 1, diffusivity = "1e-3*(1 + 1e-3*u)", initial = "exp(-((x - 0.1)/0.03)^2)" }
mesh = { shape = "interval", bounds = [0, 0.6], cells = 40 }
boundary = { right = { outflow = true } }
method = { degree = 3 }
time = { end = 4, tolerance = 1e-3 }
[output]
probes = { p = [0.4] }
integrals = { energy = "u^2" }
events = { arrives = "p > 0.1", leaves = "mass < 0.01" }
checkpoint_seconds = 0
"""


def test_a_run_that_is_resumed_on_two_ranks_has_the_same_rows_and_events(tmp_path):
    case = written(tmp_path, CASE)
    whole, folder = run(case), stopped(case, 18)
    assert 0.25 < series(folder)["t"][-1] < 0.5  # on the peak, between the two events
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    wanted, found = series(whole), series(folder)
    assert wanted["t"].size > chosen_rows(4).size + 5
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=1e-6 * values.max(), err_msg=name)
    assert summary(folder)["events"] == pytest.approx(summary(whole)["events"], rel=1e-6)
    assert None not in summary(whole)["events"].values()


def test_given_grids_and_frames_alone_keep_their_rows(tmp_path):
    case = written(tmp_path, CASE.replace("tolerance = 1e-3", "steps = 20").replace("events", "# events"))
    assert series(run(case))["t"].size == 21
    case = written(tmp_path, CASE.replace("events", "frames_only = true\nframes = 2\n# events"), "few.toml")
    assert series(run(case))["t"].tolist() == [0, 2, 4]
