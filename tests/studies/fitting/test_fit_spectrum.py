"""Fits of a frequency response, to the impedance of a sealed layer with a resistance in series."""

import json

import cases
import numpy as np
import pytest
from launch import subdiffx
from numpy.testing import assert_allclose
from sampling import WHOLE
from scipy import optimize

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning")

FREQUENCIES = np.geomspace(0.01, 10, 20)
CASE = """\
[parameters]
drive = 1
R = 0.5
[model]
alpha = 0.9
[mesh]
shape = "interval"
tolerance = 1e-5
[boundary]
left = { flux = "drive" }
right = { flux = 0 }
[output.probes]
p = [0]
[response]
input = "drive"
series = { Z = "R + p" }
"""


def impedance(frequencies, alpha, diffusivity, resistance):
    """The real parts, and then the imaginary ones."""
    q = np.sqrt((2j * np.pi * frequencies) ** alpha / diffusivity)
    value = resistance + 1 / (diffusivity * q * np.tanh(q))
    return np.append(value.real, value.imag)


MEASURED = impedance(FREQUENCIES, 0.7, 0.3, 0.2) + 0.02 * np.random.default_rng(2).normal(size=40)
DATA = {"frequency": FREQUENCIES, "Z_real": MEASURED[:20], "Z_imag": MEASURED[20:]}
BEST, COVARIANCE = optimize.curve_fit(impedance, FREQUENCIES, MEASURED, [0.7, 0.3, 0.2])


@pytest.mark.statistical
@pytest.mark.parametrize("ranks", [1, 2] if WHOLE else [1])
def test_the_command(tmp_path, ranks):
    rows = "".join(f"{f},{real},{imag}\n" for f, real, imag in zip(*DATA.values(), strict=True))
    data = cases.written(tmp_path, "frequency (Hz),Z_real,Z_imag\n" + rows, "data.csv")
    options = "--free", "alpha,diffusivity,R", "--errors", "plain", "--intervals", "linear"
    done = subdiffx("fit", cases.written(tmp_path, CASE), data, *options, ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    output = tmp_path / "case-results"
    document = json.loads((output / "fit.json").read_text(encoding="utf-8"))
    assert_allclose([entry["value"] for entry in document["parameters"].values()], BEST, rtol=3e-4)
    stderr = [entry["stderr"] for entry in document["parameters"].values()]
    assert_allclose(stderr, np.sqrt(np.diagonal(COVARIANCE)), rtol=3e-3)
    assert document["classical"]["evidence"] == "strong"
    assert (output / "fit-curves.csv").read_text(encoding="utf-8").startswith("series,frequency,fitted")
    assert sd.read_case(output / "fitted.toml").problem.alpha == pytest.approx(BEST[0], rel=3e-4)


def test_a_problem_from_python():
    ends = {"left": sd.Flux("drive"), "right": sd.Flux(0)}
    problem = sd.Problem(sd.interval([0, 1], 30), 0.9, boundary=ends, parameters={"drive": 1, "R": 0.5})
    section = {"file": DATA, "Frequency": "{1}", "Z_real": "{2}", "Z_imag": "{3}", "sigma_Z_real": 0.02}
    result = sd.fit(
        problem,
        data=section | {"sigma_Z_imag": 0.02},
        free="alpha,diffusivity,R",
        method=sd.Method(degree=2),
        probes={"p": 0},
        response={"input": "drive", "series": {"Z": "R + p"}},
        compare=False,
    )
    assert_allclose([*result.values.values()], BEST, rtol=3e-4)
    assert_allclose(result.solution.series["Z"].real, impedance(FREQUENCIES, *BEST)[:20], rtol=1e-4)
    assert result.summary["intervals"] == "profile"
    assert result.plot()[-1].get_ylabel() == "−Z_imag"


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (CASE, DATA | {"frequency": FREQUENCIES - 0.01}, "give a positive frequency"),
        (CASE, {"frequency": FREQUENCIES, "Z": FREQUENCIES}, "no series has this name"),
        (CASE, {"t": FREQUENCIES, "p": FREQUENCIES}, "time"),
        (
            CASE.partition("[response]")[0] + "[time]\nend = 1\n",
            {"file": DATA, "frequency": "{1}", "p_real": "{2}"},
            r"\[response\]",
        ),
    ],
)
def test_refusals(tmp_path, text, data, message):
    with pytest.raises(sd.InputError, match=message):
        sd.fit(sd.read_case(cases.written(tmp_path, text)), data, "alpha")
