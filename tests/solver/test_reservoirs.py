"""Reservoirs, against transforms, the series of textbooks and finite volumes."""

from dataclasses import replace

import launch
import numpy as np
import pytest
from cases import series, stopped, summary, written
from diffusion_cell import Cell, Side
from scipy import integrate, optimize, special

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.weak_form import WeakForm

SCHEMES = ("inversion", "collocation")
ON_A_BASIS = {"pc_type": "lu"}  # which any PETSc option asks for
TIMES = [1, 20, 30, 100]
CELLS = {
    "closed": Cell(Side(3, 1), Side(1.5)),
    "fed and flushed": Cell(
        Side(3, 1, 0.4, rate=0.1, rate_from=5), Side(1.5, flow=0.2, feed=0.1), initial=0.3
    ),
    "sampled": Cell(
        Side(3, 1, samples=((30, 1),)),
        Side(1.5, 0.2, 2, feed=0.05, samples=((20, 0.5), (40, 1.5))),
        0.3,
        initial=0.1,
    ),
}


def solved(problem, times, scheme=None, tolerance=1e-7, degree=3, petsc=None, **observed):
    """The series at the times."""
    method = sd.Method(degree=degree, **({"scheme": scheme} if scheme else {}), petsc=petsc or {})
    grid = sd.TimeGrid(times[-1], tolerance=tolerance)
    found = sd.solve(problem, grid, method, times=times, frames_only=True, **observed).series
    return {name: values[1:] for name, values in found.items()}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("name", "petsc"), [*((name, None) for name in CELLS), ("sampled", ON_A_BASIS)])
def test_a_diffusion_cell_follows_its_transform(scheme, name, petsc):
    cell = CELLS[name]
    found = solved(cell.problem(sd.interval(cells=40)), TIMES, scheme, petsc=petsc, fluxes=["left", "right"])
    for column, wanted in cell.series(TIMES).items():
        np.testing.assert_allclose(found[column], wanted, atol=2e-7, err_msg=column)
    gained = cell.capacity * (found["mass"] - cell.initial)
    np.testing.assert_allclose(found["inflow_left"] + found["inflow_right"], gained, atol=1e-7)


def test_a_faint_level_meets_the_tolerance_within_a_step():
    """At t = 20, the two solutions of collocation cross while both are wrong."""
    cell, times = Cell(Side(1, 1, samples=((10, 1),)), Side(1, flow=1), alpha=0.05), [1, 20, 100]
    grid, method = sd.TimeGrid(100, tolerance=1e-6), sd.Method(scheme="collocation", degree=3)
    found = sd.solve(cell.problem(sd.interval(cells=40)), grid, method, times=times).series
    levels = found["b"][np.searchsorted(found["t"], times)]
    assert levels == pytest.approx(cell.series(times)["b"], abs=1e-6 * np.ptp(found["b"]))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_sphere_takes_up_from_a_limited_bath_as_in_cranks_series(scheme):
    """As in his Mathematics of Diffusion. The bath holds `ratio` times what the sphere can."""
    ratio, times = 1.5, np.array([0.01, 0.1, 0.5])

    def equation(q):
        return (3 + ratio * q**2) * np.sin(q) - 3 * q * np.cos(q)

    q = np.array([optimize.brentq(equation, n * np.pi, (n + 0.5) * np.pi) for n in range(1, 40)])
    left = np.exp(-np.outer(times, q**2)) @ (6 * ratio * (ratio + 1) / (9 + 9 * ratio + (q * ratio) ** 2))
    problem = sd.Problem(
        sd.interval(cells=20, coordinates="spherical"),
        1,
        boundary={"right": sd.Value(reservoir="bath")},
        reservoirs={"bath": sd.Reservoir(ratio * 4 * np.pi / 3, initial=1)},
    )
    np.testing.assert_allclose(
        solved(problem, times, scheme)["bath"], 1 - (1 - left) / (1 + ratio), atol=1e-6
    )


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_bath_may_touch_two_faces_of_a_cube_with_and_without_a_film(scheme):
    cell = Cell(Side(1, 1), Side(1, 1), alpha=0.8, diffusivity=1)
    problem = sd.Problem(
        sd.box(cells=[4, 1, 1]),
        0.8,
        capacity=2,
        boundary={
            "left": sd.Value(reservoir="bath"),
            "right": sd.Transfer(1e6, reservoir="bath"),
            "default": sd.Flux(0),
        },
        reservoirs={"bath": sd.Reservoir(2, initial=1)},
    )
    found = solved(problem, [0.1, 1], scheme, 1e-5)
    np.testing.assert_allclose(found["bath"], cell.series([0.1, 1])["a"], atol=2e-5)


def test_a_slug_test_follows_coopers_integral():
    """Cooper, Bredehoeft and Papadopulos (1967), for a well of radius 1 in ground without an end."""
    storativity, times = 1e-3, np.array([0.1, 1, 10])

    def integrand(log, t):
        x = np.exp(log)
        parts = (x * f(0, x) - 2 * storativity * f(1, x) for f in (special.jv, special.yv))
        return 8 * storativity / np.pi**2 * np.exp(-t * x**2 / storativity) / sum(part**2 for part in parts)

    problem = sd.Problem(
        sd.interval((1, np.inf), coordinates="cylindrical", tolerance=1e-5),
        1,
        capacity=storativity,
        boundary={"left": sd.Value(reservoir="well")},
        reservoirs={"well": sd.Reservoir(np.pi, initial=1)},
    )
    wanted = [integrate.quad(integrand, -20, 2, (t,), limit=200)[0] for t in times]
    np.testing.assert_allclose(solved(problem, times, degree=2)["well"], wanted, atol=1e-5)


def test_many_samples_above_an_offset_need_no_steps():
    samples = tuple((float(t), 1.0) for t in range(2, 60, 2))
    cell = Cell(Side(3, 294), Side(1.5, 293, feed=293, flow=0.01, samples=samples), initial=293)
    found = solved(cell.problem(sd.interval(cells=40)), [31, 60], "inversion")
    for column, wanted in cell.series([31, 60]).items():
        np.testing.assert_allclose(found[column], wanted, rtol=1e-9, err_msg=column)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_events_on_a_level_and_at_a_sample(scheme):
    cell = Cell(Side(3, 1), Side(1.5, samples=((20, 0.5),)))
    events = {"fallen": f"a < {cell.series([7])['a'][0]}", "drawn": "b_withdrawn > 0.001"}
    grid, method = sd.TimeGrid(25, tolerance=1e-6), sd.Method(scheme=scheme, degree=3)
    found = sd.solve(cell.problem(sd.interval(cells=20)), grid, method, events=events).events
    assert found == pytest.approx({"fallen": 7, "drawn": 20}, rel=1e-5)


def test_the_rounding_of_a_closed_cell_is_seen_after_a_very_long_time():
    """Held at its ends, the slab would hide it. The reservoirs do not hold it."""
    problem = Cell(Side(3, 1), Side(1.5), alpha=1, diffusivity=1).problem(sd.interval(cells=300))
    found = solved(problem, [1e9], tolerance=1e-6, degree=1)
    assert found["b"] == pytest.approx(3 / 6.5, rel=1e-6)


@pytest.mark.parametrize("petsc", [{}, ON_A_BASIS])
def test_the_frequency_response_to_a_feed(petsc):
    cell, frequencies = Cell(Side(3, flow=0.5), Side(1.5, transfer=2, flow=0.1)), np.array([1e-3, 0.03])
    problem = cell.problem(sd.interval(cells=40))
    fed = replace(problem.reservoirs["a"], feed="drive", rate="1 + 2*drive")
    problem = replace(problem, reservoirs=problem.reservoirs | {"a": fed}, parameters={"drive": 1})
    found = sd.response(problem, "drive", frequencies, sd.Method(degree=3, petsc=petsc)).series
    z = 2j * np.pi * frequencies
    wanted = 2.5 * cell.added(z)[:, :, 0].T
    np.testing.assert_allclose([found["a"], found["b"]], wanted, rtol=1e-6)
    np.testing.assert_allclose(found["b_withdrawn"], 0.1 * wanted[1] / z, rtol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"rate": "drive", "samples": {"times": [1], "volume": 0.5}}, "samples come at set times"),
        ({"rate": "drive", "flow": "1 + t"}, r"reservoirs\.a\.flow varies in time"),
        ({"flow": "drive"}, r"it enters reservoirs\.a\.flow"),
    ],
)
def test_what_has_no_frequency_response_is_refused(given, message):
    stated = {"boundary": {"default": sd.Value(reservoir="a")}, "reservoirs": {"a": sd.Reservoir(1, **given)}}
    with pytest.raises(sd.InputError, match=message):
        sd.response(sd.Problem(sd.interval(cells=4), 1, **stated, parameters={"drive": 1}), "drive", [1])


def nonlinear_cell(alpha, capacity="1 + 2/(1 + u)"):
    """A sorbing slab with a film that depends on u, and a receiver whose flow varies."""
    return sd.Problem(
        sd.interval(cells=20),
        alpha,
        capacity=capacity,
        diffusivity="0.2*(1 + u)",
        boundary={"left": sd.Transfer("1 + u", reservoir="a"), "right": sd.Value(reservoir="b")},
        reservoirs={
            "a": sd.Reservoir(1, initial=2),
            "b": sd.Reservoir(0.5, flow="0.1*t", samples={"times": [2], "volume": 0.25}),
        },
    )


def test_a_nonlinear_cell_follows_finite_volumes():
    def by_volumes(cells):
        """The end nodes have half a cell. That on the right is one with the receiver."""
        widths = np.r_[0.5, np.ones(cells - 1), 0.5] / cells

        def rates(t, y):
            a, u = y[0], y[1:]
            flux = np.r_[(1 + u[0]) * (a - u[0]), -0.2 * cells * np.diff(u + u**2 / 2), 0.1 * t * u[-1]]
            slopes = widths * (1 + 2 / (1 + u) ** 2) + 0.5 * (np.arange(u.size) == cells)
            return np.r_[-flux[0], -np.diff(flux) / slopes]

        def march(span, y):
            return integrate.solve_ivp(rates, span, y, "LSODA", rtol=1e-9, atol=1e-11, lband=1, uband=1).y[
                :, -1
            ]

        def amount(u):
            return 0.5 * u + widths[-1] * (u + 2 * u / (1 + u))

        y = march((0, 2), np.r_[2, np.zeros(cells + 1)])
        y[-1] = optimize.brentq(lambda u: amount(u) - amount(y[-1]) + 0.25 * y[-1], 0, 2)
        return march((2, 4), y)[[0, -1]]

    found = solved(nonlinear_cell(1), [4], tolerance=1e-6)
    wanted = (4 * by_volumes(100) - by_volumes(50)) / 3
    np.testing.assert_allclose([found["a"][0], found["b"][0]], wanted, atol=2e-6)


@pytest.mark.parametrize("petsc", [None, ON_A_BASIS])
def test_amounts_balance_to_rounding_whatever_the_tolerance(petsc):

    found = solved(nonlinear_cell(0.4, capacity=1), [2, 4], "collocation", 1e-2, 1, petsc)
    total = found["a"] + 0.5 * found["b"] + found["mass"] + found["b_withdrawn"]
    np.testing.assert_allclose(total, 2, rtol=1e-12)
    assert found["b_withdrawn"][1] > 0.01
    linear = CELLS["sampled"]
    found = solved(linear.problem(sd.interval(cells=8)), [40, 100], "collocation", 1e-2, 1, petsc)
    total = (
        3 * found["a"] + 1.5 * found["b"] + 2 * found["mass"] + found["a_withdrawn"] + found["b_withdrawn"]
    )
    np.testing.assert_allclose(total, 3.5 + 0.05 * np.array([0.5, 2]), rtol=1e-12)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_species_has_its_own_reservoirs_and_order(scheme):
    cells = {"p": CELLS["closed"], "q": Cell(Side(1, 2, 0.5), Side(2, flow=0.1), alpha=0.9)}
    species, reservoirs = {}, {}
    for name, cell in cells.items():
        (reservoirs[f"{name}a"], left), (reservoirs[f"{name}b"], right) = (
            cell.a.stated(f"{name}a"),
            cell.b.stated(f"{name}b"),
        )
        walls = {"left": left, "right": right}
        species[name] = sd.Species(alpha=cell.alpha, capacity=2, diffusivity=0.05, boundary=walls)
    reservoirs = {name: replace(given, species=name[0]) for name, given in reservoirs.items()}
    found = solved(
        sd.Problem(sd.interval(cells=20), species=species, reservoirs=reservoirs), [5, 50], scheme, 1e-6
    )
    for name, cell in cells.items():
        for column, wanted in cell.series([5, 50]).items():
            np.testing.assert_allclose(found[name + column], wanted, atol=2e-6, err_msg=name + column)


def test_a_small_reservoir_does_not_hide_growth():
    """With a value of 0 on both sides the seed would die. Here the slab is all but sealed, and fills up."""
    problem = sd.Problem(
        sd.interval(cells=4),
        1,
        initial=1e-20,
        source="u*(1 - u)",
        boundary={"default": sd.Value(reservoir="a")},
        reservoirs={"a": sd.Reservoir(1e-9, initial=1e-20)},
    )
    found = solved(problem, [46, 200], tolerance=1e-4, degree=1)
    np.testing.assert_allclose(found["a"], [1 / (1 + 1e20 * np.exp(-46)), 1], atol=1e-3)


def test_a_reservoir_that_touches_another_value_gets_a_warning():
    def warnings(top):
        boundary = {"left": sd.Value(reservoir="a"), "top": top, "default": sd.Flux(0)}
        problem = sd.Problem(sd.rectangle(cells=2), 1, boundary=boundary, reservoirs={"a": sd.Reservoir(1)})
        return sd.solve(problem, sd.TimeGrid(1)).summary["warnings"]

    with pytest.warns(sd.AccuracyWarning, match="reservoirs.a touches a boundary with another value"):
        warnings(sd.Value(0))
    assert not warnings(sd.Value(reservoir="a"))


@pytest.mark.parametrize(
    ("alpha", "given", "limits"),
    [
        (0.5, {"initial": 3}, [1, 3]),
        (0.5, {"initial": 3, "rate": 1}, [1, np.inf]),
        (1, {"initial": 3, "flow": 1, "feed": 0.5}, [0.5, 3]),
        (0.5, {"initial": 3, "flow": 1}, [-np.inf, np.inf]),
    ],
)
def test_the_range_of_the_body_holds_what_a_reservoir_can_bring(alpha, given, limits):
    stated = {"boundary": {"default": sd.Value(reservoir="a")}, "reservoirs": {"a": sd.Reservoir(1, **given)}}
    problem = sd.Problem(sd.interval(cells=2), alpha, initial=1, diffusivity="1/(1 + u)", **stated)
    assert WeakForm(Discrete(problem, 1), 1.0).ranges.limits.tolist() == [limits]


def test_a_flow_that_turns_negative_is_refused():
    problem = sd.Problem(
        sd.interval(cells=4),
        1,
        boundary={"default": sd.Value(reservoir="a")},
        reservoirs={"a": sd.Reservoir(1, initial=1, flow="1 - t")},
    )
    with pytest.raises(sd.InputError, match=r"reservoirs\.a\.flow.*negative at t = "):
        solved(problem, [2])


CASE = """
[model]
alpha = 0.6
capacity = 2
diffusivity = 0.05
[mesh]
shape = "rectangle"
cells = [12, 2]
[method]
degree = 3
scheme = "collocation"
[boundary]
left = { reservoir = "a", transfer = 0.4 }
right.reservoir = "b"
default.flux = 0
[reservoirs]
a = { volume = 3, initial = 1 }
b = { volume = 1.5, flow = 0.01, samples = { times = [2, 40], volume = 0.5 } }
[time]
end = 100
tolerance = 1e-4
[output]
times = [40, 100]
checkpoint_seconds = 0
"""


def test_a_sampled_run_goes_on_from_a_checkpoint_on_two_ranks(tmp_path):
    case = written(tmp_path, CASE)
    folder = stopped(case, 14)
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=2)
    assert done.returncode == 0, done.stderr
    assert summary(folder)["resumed_from_step"] >= 14
    found = series(folder)
    rows = np.isin(found["t"], [40, 100])
    cell = Cell(Side(3, 1, 0.4), Side(1.5, flow=0.01, samples=((2, 0.5), (40, 0.5))))
    for column, wanted in cell.series([40, 100]).items():
        np.testing.assert_allclose(found[column][rows], wanted, atol=1e-5, err_msg=column)
