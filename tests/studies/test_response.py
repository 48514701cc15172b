"""The frequency response, against closed forms."""

import csv
import json

import launch
import numpy as np
import pytest
from cases import written
from scipy.special import iv

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.problem.wave import Wave
from subdiffx.studies.response import FILES, ResponseModel

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning")
solvers = pytest.mark.parametrize("petsc", [{}, {"pc_type": "lu"}], ids=["banded", "basis"])
FILM = """
parameters = { drive = 1, R = 2 }
model = { alpha = 0.6, diffusivity = 0.05 }
mesh = { shape = "interval", tolerance = 1e-6 }
boundary = { left = { flux = "drive" }, right = { flux = 0 } }
output = { probes = { p = [0], back = [1] } }
[response]
input = "drive"
frequencies = { from = 1e-4, to = 1e3, count = 8 }
series = { Z = "R + 1/(1/p + 0.01*s)" }
"""


def film(frequencies, alpha=0.6, resistance=2):
    s = 2j * np.pi * frequencies
    q = np.sqrt(s**alpha / 0.05)
    p = 1 / (0.05 * q * np.tanh(q))
    return {"p": p, "back": p / np.cosh(q), "mass": s**-alpha, "Z": resistance + 1 / (1 / p + 0.01 * s)}


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_command_meets_the_tolerance_at_each_frequency(tmp_path, ranks):
    done = launch.subdiffx("response", written(tmp_path, FILM), "--output", tmp_path / "out", ranks=ranks)
    assert (done.returncode, done.stderr) == (0, "")
    assert all((tmp_path / "out" / name).stat().st_size for name in FILES)
    header, *rows = csv.reader((tmp_path / "out/response.csv").read_text().splitlines())
    table = dict(zip(header, np.array(rows, dtype=float).T, strict=True))
    np.testing.assert_allclose(table["frequency"], np.logspace(-4, 3, 8))
    for name, exact in film(table["frequency"]).items():
        found = table[f"{name}_real"] + 1j * table[f"{name}_imag"]
        np.testing.assert_allclose(found, exact, rtol=1e-6, atol=1e-11 * (name == "back"))
    assert json.loads((tmp_path / "out/response.json").read_text())["space_error"]["Z"] < 1e-6


def test_a_disk_on_a_basis_with_other_data_beside_the_wave():
    wall = {"default": sd.Value("293 + sin(t) + 2*drive")}
    stated = {"initial": 5, "source": "t", "parameters": {"drive": 0}, "boundary": wall}
    problem = sd.Problem(sd.disk(1, 0.08, order=2), 0.6, tempering=0.5, diffusivity=0.05, **stated)
    frequencies = np.array([0.1, 1e-3, 0.02])
    asked = {"fluxes": ["default"], "integrals": {"twice": "2*u + 1"}}
    found = sd.response(problem, "drive", frequencies, sd.Method(degree=2), **asked)
    symbol = (2j * np.pi * frequencies + 0.5) ** 0.6 - 0.5**0.6
    q = np.sqrt(symbol / 0.05)
    mass = 4 * np.pi * iv(1, q) / (q * iv(0, q))
    assert found.summary["basis_size"]
    for name, exact in {
        "mass": mass,
        "inflow_default": mass,
        "flux_default": symbol * mass,
        "twice": 2 * mass,
    }.items():
        np.testing.assert_allclose(found.series[name], exact, rtol=1e-4)


def test_it_is_what_a_run_settles_to():
    def problem(inlet):
        ends = {"left": sd.Transfer(2, inlet), "right": sd.Outflow()}
        moving = sd.Species(diffusivity=0.1, velocity=1, source="3*(b - a)", boundary=ends)
        species = {"a": moving, "b": sd.Species(diffusivity=0, source="3*(a - b)")}
        return sd.Problem(sd.interval(cells=20), 1, species=species, parameters={"drive": 1})

    asked = {"probes": {"p": 0.7}, "fluxes": ["left"]}
    found = sd.response(problem("drive"), "drive", [0.5], **asked).series
    grid, method = sd.TimeGrid(30.3, tolerance=1e-7), sd.Method(scheme="collocation")
    series = sd.solve(problem("cos(pi*t)"), grid, method, frames_only=True, **asked).series
    for name in ("a_p", "b_mass", "a_flux_left"):
        assert series[name][-1] == pytest.approx((found[name][0] * np.exp(30.3j * np.pi)).real, abs=1e-6)


def test_a_model_for_fits_keeps_its_mesh(tmp_path):
    case, frequencies = sd.read_case(written(tmp_path, FILM)), np.array([0.01, 1, 100])
    paths = [("model", "alpha"), ("parameters", "R")]
    model = ResponseModel(case.problem, paths, case.method, Observed({"p": 0}), case.response)
    assert model.columns == [f"{name}_{part}" for name in ("mass", "p", "Z") for part in ("real", "imag")]
    assert model.refine(np.array([0.6, 2]), frequencies)
    assert not model.refine(np.array([0.6, 3]), frequencies)
    found = model(np.array([0.59, 5]), frequencies)
    np.testing.assert_allclose(found[:, -2] + 1j * found[:, -1], film(frequencies, 0.59, 5)["Z"], rtol=1e-6)


def test_the_plots_and_what_is_left_out():
    problem = sd.Problem(sd.interval(cells=8), 0.5, source="drive", parameters={"drive": 1})
    with pytest.warns(sd.AccuracyWarning, match=r"output\.integrals\.energy is left out"):
        found = sd.response(problem, "drive", [1, 0.1], integrals={"energy": "u^2"}, series={"Y": "1/mass"})
    assert list(found.series) == ["mass", "Y"]
    size, _ = found.plot().axes
    np.testing.assert_allclose(
        size.lines[0].get_xydata(), [[0.1, abs(found.series["Y"][1])], [1, abs(found.series["Y"][0])]]
    )
    (plane,) = found.plot("nyquist", "mass").axes
    np.testing.assert_allclose(plane.lines[0].get_ydata(), -found.series["mass"].imag[::-1])


@pytest.mark.parametrize(
    ("stated", "asked", "message"),
    [
        ({"source": "drive - u^2"}, {}, r"model\.source is not linear in u"),
        ({"diffusivity": "1 + t"}, {}, "varies in time"),
        ({"diffusivity": "drive"}, {}, r"it enters model\.diffusivity"),
        ({"source": "drive*(1 - u)"}, {}, "must be proportional"),
        ({"source": "drive*sin(t)"}, {}, "its factor in model.source varies in time"),
        ({"source": 1, "initial": "drive"}, {}, "no source, boundary condition or point rate"),
        ({}, {"input": "dive"}, "no such parameter.*drive"),
        ({}, {"input": None}, r"response\.input is missing"),
        ({}, {"frequencies": []}, r"response\.frequencies is missing"),
        ({}, {"frequencies": [1, 0]}, r"response\.frequencies"),
        ({}, {"frequencies": {"from": 1, "to": 2}}, "all of from, to and count"),
        ({}, {"series": {"Z": "mass*t"}}, "no time and no place"),
        ({}, {"series": {"Z": "max(mass, 1)"}}, "complex"),
        ({}, {"series": {"Mass": "1"}}, "no other series has"),
        ({}, {"series": {"a": "b", "b": "a"}}, "depends on itself"),
        ({"parameters": {"drive": 1, "s": 2}}, {"series": {"Z": "s*mass"}}, "has an s too"),
    ],
)
def test_refusals(stated, asked, message):
    problem = sd.Problem(
        sd.interval(cells=4), 0.5, **{"source": "drive", "parameters": {"drive": 1}} | stated
    )
    with pytest.raises(sd.InputError, match=message):
        sd.response(problem, **{"input": "drive", "frequencies": [1]} | asked)


def test_a_case_without_time_cannot_be_run(tmp_path):
    case = sd.read_case(written(tmp_path, FILM))
    assert isinstance(case.response, Wave)
    with pytest.raises(sd.InputError, match=r"time\.end"):
        sd.solve(case)


@solvers
def test_a_model_that_grows_gets_a_warning_unless_diffusion_holds_it_in_check(petsc):
    """The slowest mode decays at the rate π² = 9.87."""

    def respond(reaction):
        ends = {"left": sd.Value("a"), "right": sd.Value(0)}
        problem = sd.Problem(
            sd.interval(cells=40), 0.7, reaction=reaction, boundary=ends, parameters={"a": 1}
        )
        return sd.response(problem, "a", [0.1, 1], sd.Method(petsc=petsc))

    respond(-9.5)
    for reaction in (-10.5, -1000):
        with pytest.warns(sd.AccuracyWarning, match="may make it grow"):
            respond(reaction)


@solvers
def test_a_flux_that_rounding_spoils_gets_a_warning_that_covers_its_error(petsc):
    """The field is right here, so only the flux shows it."""
    ends, s = {"left": sd.Value("a"), "right": sd.Flux(0)}, 2j * np.pi * 0.01
    problem = sd.Problem(sd.interval(cells=100), 0.7, diffusivity=4e9, boundary=ends, parameters={"a": 1})
    with pytest.warns(sd.AccuracyWarning, match="rounding may spoil a flux") as caught:
        found = sd.response(problem, "a", [0.01], sd.Method(petsc=petsc, degree=2), fluxes=["left"])
    share = float(str(caught[0].message).split("up to ")[1].split()[0])
    assert abs(found.series["flux_left"][0] / s**0.7 - 1) <= share
    assert found.series["mass"][0] == pytest.approx(1, abs=1e-9)
