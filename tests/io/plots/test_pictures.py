"""What pictures show, read back from their axes and pixels."""

import numpy as np
import pytest
from cases import LINE, run, written
from matplotlib import pyplot
from matplotlib.figure import Figure
from PIL import Image, ImageSequence
from scipy.special import erfcx

import subdiffx as sd
from subdiffx.io.plots import scales
from subdiffx.io.plots.figures import png
from subdiffx.io.plots.labels import number
from subdiffx.io.plots.profiles import draw_history
from subdiffx.io.results.presentation import Presentation

SEALED = {"default": sd.Flux()}
LABELS = {
    "t": {"text": "Age", "unit": "min", "scale": 60},
    "x": {"text": "Depth", "unit": "mm", "scale": 1e-3},
    "u": {"text": "Salt", "unit": "%", "scale": 0.01},
}


@pytest.fixture(autouse=True)
def no_figure_stays_open():
    yield
    pyplot.close("all")


def own_axes():
    return Figure().subplots()


def start_of(domain, initial, degree=1, **options):
    """The first frame is the projection of the initial data, which is exact for polynomials."""
    problem = sd.Problem(domain, 0.5, initial=initial, boundary=SEALED, regions=options.pop("regions", {}))
    return sd.solve(problem, sd.TimeGrid(1, 1), sd.Method(degree=degree), frames=1, **options)


def pixels(ax):
    (image,) = ax.images
    values, (left, right, bottom, top) = image.get_array().filled(np.nan), image.get_extent()
    x, y = ((np.arange(count) + 0.5) / count for count in values.shape[::-1])
    return *np.meshgrid(left + (right - left) * x, bottom + (top - bottom) * y), values


def test_labels_name_and_scale_every_axis():
    problem = sd.Problem(sd.interval(cells=40), 0.5, initial="sin(pi*x)")
    solution = sd.solve(problem, sd.TimeGrid(120, 4), probes={"p": 0.5}, times=[30], labels=LABELS)
    field, profile, series = own_axes(), own_axes(), own_axes()
    assert solution.plot_field(30, ax=field) is field
    solution.plot_profile(times=30, ax=profile)
    assert field.get_title() == "Salt at t = 0.5 min, α = 0.5"
    for ax in (field, profile):
        assert (ax.get_xlabel(), ax.get_ylabel()) == ("Depth (mm)", "Salt (%)")
        x, u = ax.lines[0].get_data()
        assert u == pytest.approx(100 * erfcx(np.pi**2 * 30**0.5) * np.sin(np.pi * x / 1000), abs=2e-3)
    t, u = solution.plot_series("p", ax=series).lines[0].get_data()
    assert (series.get_xlabel(), t[-1]) == ("Age (min)", 2)
    assert u == pytest.approx(100 * erfcx(np.pi**2 * np.sqrt(60 * t)), rel=2e-3)
    assert not pyplot.get_fignums()


def test_a_plane_field_with_its_region_probe_and_line():
    options = {"probes": {"p": (0.5, 0.25)}, "profiles": {"cut": [(0, 0.5), (2, 0.5)]}, "title": "$\\bad{$"}
    regions = {"spot": "(x - 1)^2 + (y - 0.5)^2 < 0.09"}
    solution = start_of(sd.rectangle([[0, 2], [0, 1]], 4), "x + 3*y^2", 2, regions=regions, **options)
    ax = solution.plot_field(0)
    x, y, u = pixels(ax)
    assert u == pytest.approx(x + 3 * y**2, abs=2e-3)
    outline, *_, line, probe = (each.get_xydata() for each in ax.lines)
    assert np.nanmax(abs(np.hypot(*(outline - [1, 0.5]).T) - 0.3)) < 0.005
    assert (line.tolist(), probe.tolist()) == ([[0, 0.5], [2, 0.5]], [[0.5, 0.25]])
    assert png(ax.figure).startswith(b"\x89PNG")
    x, u = solution.plot_profile("cut", 0).lines[0].get_data()
    assert u == pytest.approx(x + 0.75)


def test_a_hole_stays_empty():
    x, y, u = pixels(start_of(sd.annulus([0.5, 1], 0.15), "x").plot_field(0, ax=own_axes()))
    ring = abs(np.hypot(x, y) - 0.75)
    assert np.isnan(u[ring > 0.26]).all()
    assert u[ring < 0.24] == pytest.approx(x[ring < 0.24], abs=1e-8)


def test_a_solid_gets_slices():
    solution = start_of(sd.box(cells=2), "x + 2*y + 4*z")
    ax = solution.plot_field(0, plane=("y", 0.3))
    x, z, u = pixels(ax)
    assert (ax.get_title(), ax.get_ylabel()) == ("u at t = 0, y = 0.3", "z")
    assert u == pytest.approx(x + 0.6 + 4 * z, abs=1e-8)
    assert [each.get_xlabel() + each.get_ylabel() for each in solution.plot_field()] == ["xy", "xz", "yz"]
    with pytest.raises(sd.InputError, match=r"plane = \('y', 2\): the mesh has y from 0 to 1"):
        solution.plot_field(plane=("y", 2))


def test_the_overview_leaves_out_a_constant_mass_and_a_flux_that_cannot_be_measured():
    axes = start_of(sd.interval(cells=4), "x", probes={"p": 0}).plot()
    assert [ax.get_ylabel() for ax in axes] == ["u", "u"]
    assert [text.get_text() for text in axes[0].figure.texts] == ["mass stays at 0.5"]
    for alpha, wanted in ((0.5, ["mass", "inflow"]), (1, ["mass", "inward flux", "inflow"])):
        problem = sd.Problem(sd.interval(cells=4), alpha, initial=1)
        axes = sd.solve(problem, sd.TimeGrid(1, 4), fluxes=["left"]).plot_series()
        assert [ax.get_ylabel() for ax in axes] == wanted


def test_each_species_has_its_panels():
    species = {"a": sd.Species(initial="sin(pi*x)", source="b - a"), "b": sd.Species(source="a - b")}
    problem = sd.Problem(sd.interval(cells=10), 0.5, species=species)
    solution = sd.solve(problem, sd.TimeGrid(1), sd.Method(degree=3), probes={"p": 0.5})
    a, b, mass, *probes = solution.plot()
    assert [ax.get_ylabel() for ax in (a, b, mass, *probes)] == ["a", "b", "mass", "a", "b"]
    assert [line.get_label() for line in mass.lines] == ["a", "b"]
    assert b.lines[0].get_ydata().max() == pytest.approx(
        (erfcx(np.pi**2) - erfcx(np.pi**2 + 2)) / 2, rel=1e-3
    )


def test_axes_are_logarithmic_where_the_data_call_for_it():
    def scales_of(end, **data):
        ax = sd.solve(sd.Problem(sd.interval(cells=4), 0.5, **data), sd.TimeGrid(end)).plot_series("mass")
        return ax.get_xscale(), ax.get_yscale()

    assert scales_of(1, source="t") == ("linear", "linear")
    assert scales_of(1, initial=1) == ("log", "linear")
    assert scales.logarithmic_floor([np.geomspace(1, 1e-6, 9)]) == pytest.approx(5e-7)
    assert scales.logarithmic_floor([np.array([1, 1e-6, -1e-6])]) is None
    assert scales.peaks_floor([np.array([0, 3.0]), np.array([0, 3e-4])]) == pytest.approx(1e-5)


def test_uneven_frames_draw_no_jumps():
    times, points, ax = np.array([0, 0.5, 0.6, 3, 4]), np.linspace([0, 0, 0], [1, 0, 0], 5), own_axes()
    draw_history(ax, Presentation(), "u", points, times, np.outer(1 + times, np.ones(5)))
    _, t, u = pixels(ax)
    assert u == pytest.approx(1 + t)


def test_a_long_series_keeps_its_spikes():
    values = np.zeros(100_000)
    values[[777, 50_001]] = 5, -3
    rows = scales.envelope(np.arange(values.size, dtype=float), values)
    assert {777, 50_001} <= set(rows)
    assert rows.size < 5000


def test_numbers():
    assert [number(v) for v in (50.0, 1.57788e9, -2e-7, 1e6)] == ["50", "1.578×10⁹", "−2×10⁻⁷", "10⁶"]


def test_an_animation_has_a_different_image_for_each_frame(tmp_path):
    folder = run(written(tmp_path, LINE), "output.animation=true", "output.frames=3")
    with Image.open(folder / "animation.gif") as film:
        assert len({image.convert("RGB").tobytes() for image in ImageSequence.Iterator(film)}) == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plot_series("mas"), "series = 'mas': .*Did you mean 'mass'"),
        (lambda s: s.plot_profile(), "a profile needs a line. Give its two ends"),
        (lambda s: s.plot_profile([(0, 0)]), "line = .*give two different points"),
        (lambda s: s.plot_field(plane=("x", 0)), "only a solid has slices"),
        (lambda s: s.plot_field(ax=Figure()), "ax = .*give one Matplotlib axes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sd.InputError, match=message):
        call(start_of(sd.rectangle(cells=2), "x"))
