"""What the pictures show."""

import launch
import numpy as np
import pytest
from cases import LINE, written
from matplotlib.figure import Figure
from PIL import Image

import subdiffx as sd

LABELS = {
    "t": {"text": "Age", "unit": "days", "scale": 86400},
    "x": {"text": "Depth", "unit": "mm", "scale": 1e-3},
}


@pytest.fixture(scope="module")
def wall():
    problem = sd.Problem(sd.interval([0, 0.01], 40), 1, diffusivity=1e-11, initial="sin(100*pi*x)")
    return sd.solve(problem, sd.TimeGrid(864000), sd.Method(degree=2), frames=4, labels=LABELS)


def axes():
    return Figure().add_subplot()


def test_a_profile_is_drawn_in_the_units_of_its_labels(wall):
    ax = wall.plot_profile(times=864000, ax=axes())
    depth, u = ax.lines[0].get_data()
    assert ax.get_xlabel() == "Depth (mm)"
    assert u == pytest.approx(np.exp(-1e-7 * np.pi**2 * 864000) * np.sin(np.pi * depth / 10), abs=1e-4)


def test_a_series_is_drawn_in_the_units_of_its_labels(wall):
    ax = wall.plot_series("mass", ax=axes())
    days, mass = ax.lines[0].get_data()
    assert ax.get_xlabel() == "Age (days)"
    assert mass == pytest.approx(0.02 / np.pi * np.exp(-1e-7 * np.pi**2 * 86400 * days), rel=1e-5)


def test_a_power_law_gets_logarithmic_axes_and_early_rows():
    problem = sd.Problem(sd.interval(cells=200), 0.8, initial=1)
    solution = sd.solve(problem, sd.TimeGrid(1e3), sd.Method(degree=2))
    ax = solution.plot_series("mass", ax=axes())
    assert solution.series["t"][1] <= 0.1
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")


def test_a_solid_is_cut_where_it_is_asked():
    solution = sd.solve(
        sd.Problem(sd.box(cells=3), 1, initial="z", boundary={"default": sd.Value("z")}), sd.TimeGrid(1)
    )
    (image,) = solution.plot_field(plane=("z", 0.25), ax=axes()).images
    assert image.get_array().compressed() == pytest.approx(0.25)


def test_an_animation_and_the_picture_of_the_modes(tmp_path):
    case = written(tmp_path, LINE + "[output]\nframes = 5\nanimation = true\n")
    for command in ("run", "modes"):
        assert launch.subdiffx(command, case).returncode == 0
    with Image.open(tmp_path / "case-results/animation.gif") as film:
        assert film.n_frames == 6
    with Image.open(tmp_path / "case-results/modes.png") as picture:
        assert len(picture.getcolors(2**24)) > 50
