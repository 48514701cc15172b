"""The tolerance holds for each series beside its own variation, whatever the offset and the units."""

import numpy as np
import pytest
import sweep

import subdiffx as sd
from subdiffx.solver.decomposed import tolerance

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")
TIMES, NAMES = np.array([0.52, 0.7, 1]), ["near", "far", "flux_left", "inflow_left"]
WAVE, PULSE = "sin(30*T)", "exp(-((T - 0.5)/0.002)^2) + T^2/(1 + T)"


def rod(wave, offset=0.0, length=1.0, second=1.0, degree=1.0, alpha=0.7, goal=1e-4):
    """The series of one rod, solved in other units and on top of an offset, and converted back."""
    value = f"{offset!r} + {0.01 * degree!r}*({wave.replace('T', f'(t/{second!r})')})"
    problem = sd.Problem(
        sd.interval((0, length), cells=10),
        alpha,
        diffusivity=0.2 * length**2 / second**alpha,
        initial=offset,
        boundary={"left": sd.Value(value), "right": sd.Flux()},
    )
    solution = sd.solve(
        problem,
        sd.TimeGrid(second, tolerance=goal),
        sd.Method(scheme="bdf3-l2"),
        probes={"near": 0.1 * length, "far": length},
        fluxes=["left"],
        times=TIMES * second,
    )
    series = np.array([solution.series[name] for name in NAMES]).T - [offset, offset, 0, 0]
    series /= degree * np.array([1, 1, length / second**alpha, length])
    rows = np.searchsorted(solution.series["t"], TIMES * second * (1 - 1e-9))
    return series[rows], np.ptp(series[1:], axis=0)


@pytest.mark.parametrize(
    "units", [{"offset": 293.15}, {"offset": 5e5, "length": 1e-3, "second": 3600.0, "degree": 1e3}]
)
def test_a_stepped_wave_meets_its_closed_form(units):
    exact, variations = rod(WAVE)
    with sweep.all_stepped():
        found, _ = rod(WAVE, **units)
    assert 1e-7 < (abs(found - exact) / variations).max() < 1e-4


def test_an_offset_hides_no_pulse():
    plain, variations = rod(PULSE, goal=1e-3)
    found, _ = rod(PULSE, offset=293.15, goal=1e-3)
    assert (abs(found - plain) / variations).max() < 2e-3  # each has its own error


def test_a_series_that_misses_is_named(monkeypatch):
    """A hundred steps do beside 293 K, and not beside the wave."""
    monkeypatch.setitem(tolerance.MOST_STEPS, True, 160)
    with sweep.all_stepped(), pytest.warns(sd.AccuracyWarning, match="near by .* flux_left by"):
        rod(WAVE, offset=293.15)


def test_an_offset_that_rounding_cannot_bear_is_named():
    with pytest.warns(sd.AccuracyWarning, match="Subtract the offset"):
        rod(WAVE, offset=293.15, goal=1e-9)
