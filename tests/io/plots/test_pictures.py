"""What pictures show, read back from their axes and pixels."""

import io
from itertools import combinations

import numpy as np
import pytest
from cases import LINE, run, summary, written
from launch import subdiffx
from matplotlib import pyplot, rc_context
from matplotlib.figure import Figure
from matplotlib.text import Text
from PIL import Image, ImageSequence
from scipy.special import erfcx

import subdiffx as sd
from subdiffx.io.plots import pictures, scales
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


def test_a_history_beside_a_well_runs_over_the_logarithm_of_the_radius():
    times, r, ax = np.arange(4.0), np.geomspace(0.1, 1000, 500), own_axes()
    draw_history(ax, Presentation(), "u", np.outer(r, [1, 0, 0]), times, np.outer(1 + times, 3 - np.log10(r)))
    logarithm, t, u = pixels(ax)
    assert u == pytest.approx((1 + t) * (3 - logarithm), abs=1e-3)


def test_the_flat_profiles_of_a_recovery_do_not_hide_the_cone_of_a_well():
    r = np.geomspace(0.1, 2000, 500)
    cone, recovering = np.log(2000 / r), 1 - (r / 2000) ** 2
    assert scales.profile_start(r, [cone, 0.3 * recovering, 0.1 * recovering]) == pytest.approx(0.1, rel=0.1)
    assert scales.profile_start(r, [0.01 * cone, recovering]) is None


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
        (lambda s: s.plot_field(logx=True), "logx = True: a map has linear axes. Give logc"),
        (lambda s: s.plot_series(logy="yes"), "logy = 'yes': give True or False"),
        (lambda s: s.plot_field(ax=Figure()), "ax = .*give one Matplotlib axes"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sd.InputError, match=message):
        call(start_of(sd.rectangle(cells=2), "x"))


@pytest.fixture(scope="module")
def well():
    """The steady drawdown ln(2000/r), with piezometers that crowd a linear axis."""
    mesh = sd.interval([0.2, 2000], cells=4000, coordinates="cylindrical")
    problem = sd.Problem(mesh, 1, diffusivity=1e4, boundary={"left": sd.Value(np.log(1e4))})
    probes = {"piezometer 30": 30, "piezometer 31": 31, "P3": 32, "last but one": 1990, "last": 2000}
    return sd.solve(problem, sd.TimeGrid(1e6, 4), probes=probes)


def assert_names_are_apart_and_inside(ax, count):
    png(ax.figure)
    boxes = [Text.get_window_extent(name) for name in ax.texts]
    assert len(boxes) == count
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(ax.bbox.x0 <= box.x0 and box.x1 <= ax.bbox.x1 for box in boxes)


def test_a_well_is_drawn_over_the_logarithm_of_the_radius(well):
    for ax in (well.plot()[0], well.plot_profile()):
        assert ax.get_xscale() == "log"
        assert ax.get_xlim()[0] < 0.3
        r, u = ax.lines[0].get_data()
        assert (r < 10).sum() > 20
        assert u[r > 2] == pytest.approx(np.log(2000 / r[r > 2]), rel=0.03, abs=1e-6)
    assert well.plot_profile(logx=False).get_xscale() == "linear"


@pytest.mark.parametrize("logx", [None, False])
def test_the_names_of_close_probes_do_not_overprint(well, logx):
    assert_names_are_apart_and_inside(well.plot_field(logx=logx), 5)


def test_nor_do_they_on_a_map():
    probes = {f"borehole {k}": (0.3 + k / 100, 0.5) for k in range(5)}
    assert_names_are_apart_and_inside(start_of(sd.rectangle(cells=2), "x", probes=probes).plot_field(), 5)


@pytest.mark.parametrize("end", [500_000, 0.0002])
def test_the_last_tick_is_whole(end):
    ax = sd.solve(sd.Problem(sd.interval(cells=2), 1, source="t"), sd.TimeGrid(end, 4)).plot_series("mass")
    png(ax.figure)
    last = [name for name in ax.get_xticklabels() if name.get_position()[0] <= 1.001 * end][-1]
    assert last.get_position()[0] == pytest.approx(end)
    assert last.get_window_extent().x1 < ax.figure.bbox.x1


def test_logarithmic_axes_on_request():
    def kinds(ax):
        assert png(ax.figure)
        return ax.get_xscale(), ax.get_yscale()

    solution = sd.solve(sd.Problem(sd.interval(cells=4), 0.5, source="t"), sd.TimeGrid(1, 10))
    for draw in (solution.plot_series, solution.plot_profile, solution.plot_field):
        assert kinds(draw()) == ("linear", "linear")
        assert kinds(draw(logx=True)) == ("log", "linear")
        assert kinds(draw(logy=True, ax=own_axes())) == ("linear", "log")
    assert {kinds(ax) for ax in solution.plot(logx=True, logy=True)} == {("log", "log")}
    (image,) = start_of(sd.rectangle(cells=2), "1 + x").plot_field(0, logc=True).images
    assert image.norm(np.sqrt(image.norm.vmin * image.norm.vmax)) == pytest.approx(0.5)
    with pytest.raises(sd.InputError, match="logy = True: a logarithmic scale needs positive values"):
        start_of(sd.interval(cells=2), "-1 - x").plot_series("mass", logy=True)


def test_the_overview_is_a_figure_and_the_list_of_its_axes():
    drawn = start_of(sd.interval(cells=4), "x", probes={"p": 0}).plot()
    assert isinstance(drawn, Figure)
    assert isinstance(drawn, list)
    assert drawn == drawn.axes
    assert drawn[0].figure is drawn
    drawn.savefig(file := io.BytesIO(), format="svg", bbox_inches="tight")
    assert b"<svg" in file.getvalue()
    pyplot.close(drawn)
    assert not pyplot.get_fignums()


def test_with_a_capacity_the_integral_of_u_is_not_passed_off_as_a_mass(tmp_path):
    problem = sd.Problem(sd.interval(cells=4), 1, initial=1, capacity="1 + x")
    sd.solve(problem, sd.TimeGrid(1, tolerance=0.01), probes={"p": 0.5}).save(tmp_path)
    solution = sd.read_results(tmp_path)
    assert [ax.get_ylabel() for ax in solution.plot()] == ["u", "u"]
    assert solution.plot_series("mass").get_ylabel() == "∫u, without the capacity"


def test_events_are_marked_however_early(tmp_path):
    problem = sd.Problem(sd.interval(cells=2), 0.5, source=1, boundary=SEALED)  # u = 2 √(t/π)
    events = {"early": "mass > 1e-4", "half": "mass > 0.5", "never": "mass > 9"}
    sd.solve(problem, sd.TimeGrid(1), events=events, labels={"t": LABELS["t"]}).save(tmp_path)
    for logx in (False, True):
        ax = sd.read_results(tmp_path).plot_series(logx=logx)
        marked = {name.get_text(): 60 * name.xy[0] for name in ax.texts}
        assert marked == pytest.approx({"early": np.pi / 4e8, "half": np.pi / 16}, rel=1e-3)


def test_the_users_settings_of_matplotlib_cost_no_picture(tmp_path):
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\n")
    env = {"MPLBACKEND": "not_installed_here", "MATPLOTLIBRC": str(tmp_path)}
    done = subdiffx("run", written(tmp_path), env=env)
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "case-results/overview.png").exists()
    with rc_context({"text.usetex": True}):
        assert png(start_of(sd.interval(cells=2), "x").plot())
        assert pyplot.rcParams["text.usetex"]


def test_a_picture_that_fails_costs_a_warning(tmp_path, monkeypatch, capsys):
    def fail(*arguments):
        raise RuntimeError("no fonts")

    monkeypatch.setattr(pictures, "overview", fail)
    folder = run(written(tmp_path))
    (note,) = summary(folder)["warnings"]
    assert note.startswith("overview.png could not be drawn, because of 'RuntimeError: no fonts'")
    assert note in capsys.readouterr().err
    assert [file.name for file in folder.glob("*.png")] == ["profiles.png"]
    with pytest.warns(UserWarning, match="overview.png could not be drawn"):
        sd.read_results(folder).save(tmp_path / "copy")
    assert summary(tmp_path / "copy")["steps"] == 10
