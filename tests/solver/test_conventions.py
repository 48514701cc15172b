"""An offset in u and a change of units change neither the results nor the warnings, with any engine."""

import re

import numpy as np
import pytest
from sampling import some

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("ignore::subdiffx.AccuracyWarning")

TOLERANCE = 1e-4
# The offset of u, and the units of u, of length and of time.
PLAIN, OTHERS = (0, 1, 1, 1), [(293, 1, 1, 1), (-40, 1e-9, 1e-4, 3e7)]
# In the plain convention, with w = u − offset: the order, the left value, the source and the speed.
MODELS = {
    "a small wave": (0.7, "0.01*sin(10*s)", "0", 0),
    "a pulse": (1, "0", "exp(-((s - 0.4)/0.01)^2)", 0),
    "a source that moves": (0.6, "0", "exp(-20*(r - s)^2)", 0),
    "a sink of second order": (0.7, "1", "-5*w^2", 0),
    "a flow on too few cells": (1, "1", "0", 50),
}


def solved(model, convention, scheme=None, mesh_tolerance=None):
    """The series at two times and the time of an event, in the plain convention, and the summary."""
    (alpha, value, source, speed), (offset, unit, metre, second) = MODELS[model], convention
    plain = {"w": f"(u/{unit} - {offset})", "r": f"(x/{metre})", "s": f"(t/{second})"}
    value, source = (re.sub(r"\b[wrs]\b", lambda name: plain[name[0]], text) for text in (value, source))
    rate = second**-alpha
    problem = sd.Problem(
        sd.interval((0, metre), cells=12, tolerance=mesh_tolerance),
        alpha,
        diffusivity=rate * metre**2,
        initial=unit * offset,
        source=f"{rate * unit}*({source})",
        boundary={
            "left": sd.Value(f"{unit}*({offset} + {value})"),
            "right": sd.Outflow() if speed else sd.Flux(),
        },
        **({"velocity": speed * rate * metre} if speed else {}),
    )
    times = second * np.array([0.01 if speed else 0.5, 1])
    solution = sd.solve(
        problem,
        sd.TimeGrid(second, tolerance=TOLERANCE),
        sd.Method(scheme=scheme) if scheme else None,
        frames=times,
        probes={"p": [0.3 * metre]},
        fluxes=["left"],
        events={"e": f"p > {unit * (offset + 0.002)}"},
    )
    series, s = solution.series, solution.series["t"] / second
    found = {  # a flow carries the offset in too
        "p": series["p"] / unit - offset,
        "flux": series["flux_left"] / (unit * rate * metre) - speed * offset,
        "inflow": series["inflow_left"] / (unit * metre) - speed * offset * s,
    }
    rows = abs(series["t"][:, None] - times).argmin(axis=0)
    # Each is 0 at rest. A flux may be infinite at the start.
    variations = {name: np.ptp(np.append(0, values[s >= 0.01])) for name, values in found.items()}
    results = {name: values[rows] for name, values in found.items()} | {"e": solution.events["e"] / second}
    return results, variations | {"e": results["e"]}, solution.summary


def wording(summary):
    return [re.sub(r"\d[\d.e+-]*", "#", note) for note in summary["warnings"]]


def assert_alike(model, conventions, **options):
    wanted, scales, summary = solved(model, PLAIN, **options)
    for convention in conventions:
        found, _, other = solved(model, convention, **options)
        for name, scale in scales.items():  # each of the two may be off by the tolerance
            np.testing.assert_allclose(
                found[name], wanted[name], rtol=0, atol=2 * TOLERANCE * scale, err_msg=name
            )
        assert wording(other) == wording(summary)
        assert (other["engine"], other["cells"]) == (summary["engine"], summary["cells"])
    return summary


@pytest.mark.parametrize("model", MODELS)
def test_with_the_engine_that_is_chosen(model):
    summary = assert_alike(model, OTHERS)
    assert any("Péclet" in note for note in summary["warnings"]) == ("flow" in model)


@pytest.mark.statistical
@pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])
@pytest.mark.parametrize("model", some(list(MODELS)[:3], 1))
def test_with_each_engine_that_steps(model, scheme):
    assert_alike(model, OTHERS, scheme=scheme)


def test_with_a_chosen_mesh():
    assert_alike("a sink of second order", OTHERS[:1], mesh_tolerance=1e-2)
