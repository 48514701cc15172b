"""Partitions and films, against exact layered solutions and an independent finite-volume one."""

from dataclasses import replace

from mpi4py import MPI

import dolfinx
import launch
import numpy as np
import pytest
from laminate import Laminate
from scipy.integrate import solve_ivp

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.solver.adaptive.layout import with_borders

TIMES = [0.3, 3.0]
TIGHT = sd.TimeGrid(3, tolerance=1e-7)
SEALED = {"default": sd.Flux(0)}
# A patch on skin, behind a film and with a sink at x = 2.
PATCH = Laminate(0.6, [0, 1, 2], [1, 0.2], [1, 8], [0.4], [1, 0])


def patch(domain, **changes):
    model = {
        "initial": {"patch": 1},
        "diffusivity": {"patch": 1, "skin": 0.2},
        "partition": {"skin": 8},
        "interfaces": {"film": sd.Interface(["patch", "skin"], 0.4)},
        "regions": {} if domain.region_names else {"patch": "x < 1", "skin": "x >= 1"},
        "boundary": {"right": sd.Value(0), **SEALED},
    }
    return sd.Problem(domain, **{"alpha": 0.6} | model | changes)


def rows(solution, *names):
    chosen = np.isin(solution.series["t"], TIMES)
    return np.column_stack([solution.series[name][chosen] for name in names])


def along(solution, x, species=None):
    """The field at `TIMES`, on a line along x."""
    others = solution.field(species=species).function_space.mesh.geometry.dim - 1
    return solution.at([[place, *[0.07] * others] for place in x], TIMES, species)


def check_patch(domain, error, scheme=None):
    """Probes, means and fields, on both sides of the jump."""
    x = [0.3, 1 - 1e-7, 1 + 1e-7, 1.6]
    probes = {f"p{k}": [place, 0.07, 0.07][: domain.mesh.geometry.dim] for k, place in enumerate(x)}
    method = sd.Method(degree=3, **{"scheme": scheme} if scheme else {})
    found = sd.solve(patch(domain), TIGHT, method, probes=probes, means=["patch", "skin"], frames=TIMES)
    assert abs(rows(found, *probes) - PATCH.at(x, TIMES)).max() < error
    assert abs(along(found, x) - PATCH.at(x, TIMES)).max() < error
    assert abs(rows(found, "mean_patch", "mean_skin") - PATCH.amounts(TIMES)).max() < error
    assert not found.summary["warnings"]


def brought(shape, cells, regions=True):
    """A program's own mesh, with ghost cells on several ranks, and with the regions as tags."""
    corners = [[0.0] * len(cells), [2.0, 0.2, 0.2][: len(cells)]]
    create = dolfinx.mesh.create_rectangle if len(cells) == 2 else dolfinx.mesh.create_box
    mesh = create(MPI.COMM_WORLD, corners, cells, dolfinx.mesh.CellType[shape])
    tdim = len(cells)
    own = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    beyond = dolfinx.mesh.compute_midpoints(mesh, tdim, own)[:, 0] > 1
    right = dolfinx.mesh.locate_entities_boundary(mesh, tdim - 1, lambda x: x[0] > 1.999)
    inner = dolfinx.mesh.locate_entities(mesh, tdim - 1, lambda x: abs(x[0] - 1) < 1e-9)
    facets = np.union1d(right, inner).astype(np.int32)
    return sd.Domain(
        mesh,
        dolfinx.mesh.meshtags(mesh, tdim, own, beyond.astype(np.int32)) if regions else None,
        dolfinx.mesh.meshtags(mesh, tdim - 1, facets, np.isin(facets, right).astype(np.int32)),
        regions={"patch": 0, "skin": 1} if regions else None,
        boundaries={"right": 1, **({"inner": 0} if inner.size or mesh.comm.size > 1 else {})},
    )


STRIP = [[0, 2], [0, 0.2]]
MESHES = {
    "interval": lambda: sd.interval([0, 2], 21),
    "triangles that have to be cut": lambda: sd.rectangle(STRIP, [21, 2]),
    "periodic": lambda: sd.rectangle(STRIP, [20, 2], periodic=["y"]),
    "tagged quadrilaterals": lambda: brought("quadrilateral", [20, 3]),
    "tetrahedra": lambda: sd.box([*STRIP, [0, 0.2]], [20, 1, 1]),
}


@pytest.mark.parametrize("mesh", MESHES)
def test_a_patch_on_skin(mesh):
    check_patch(MESHES[mesh](), 1e-5)


def on_ranks():
    check_patch(sd.interval([0, 2], 20), 1e-5, "collocation")  # the film lies between the ranks
    check_patch(MESHES["periodic"](), 1e-5)
    check_patch(MESHES["tagged quadrilaterals"](), 1e-5)
    check_junction()
    check_paper(sd.rectangle(STRIP, [20, 2]))


def test_on_two_ranks():
    launch.python("import test_layers; test_layers.on_ranks()", ranks=2)


@pytest.mark.parametrize("scheme", ["inversion", "collocation"])
@pytest.mark.parametrize(("power", "transfer"), [(0, np.inf), (1, 0.5), (2, np.inf)])
def test_three_shells_take_up_from_a_bath(scheme, power, transfer):
    """Values and ambients are those of u. What has flowed in is what the mass has gained, from t = 0 on."""
    K, D, initial = [0.05, 1, 30], [0.3, 1, 0.1], [0.4, 0, 3]
    answer = Laminate(0.7, [0, 0.5, 0.8, 1], D, K, [np.inf, 2], initial, power, 6, transfer)
    names, x = ["core", "shell", "coat"], [0.2, 0.6, 0.9]
    problem = sd.Problem(
        sd.interval([0, 1], 43, coordinates=["cartesian", "cylindrical", "spherical"][power]),
        0.7,
        regions=dict(zip(names, ["x < 0.5", "x >= 0.5 and x < 0.8", "x >= 0.8"], strict=True)),
        partition={"core": 0.05, "coat": 30},
        diffusivity=dict(zip(names, D, strict=True)),
        initial=dict(zip(names, initial, strict=True)),
        interfaces={"gap": sd.Interface(["coat", "shell"], 2)},
        boundary={"right": sd.Value(6) if np.isinf(transfer) else sd.Transfer(transfer, 6), **SEALED},
    )
    reported = {"probes": dict(zip(names, x, strict=True)), "fluxes": ["right"], "times": TIMES}
    integrals = {"coated": "u*(x >= 0.8)", "moduli": "abs(u)"}
    found = sd.solve(problem, TIGHT, sd.Method(degree=3, scheme=scheme), integrals=integrals, **reported)
    assert rows(found, *names) == pytest.approx(answer.at(x, TIMES), rel=1e-5)
    amounts = answer.amounts(TIMES) * [1, 2 * np.pi, 4 * np.pi][power]
    wanted = np.column_stack([amounts.sum(axis=1), amounts.sum(axis=1), amounts[:, 2]])
    assert rows(found, "mass", "moduli", "coated") == pytest.approx(wanted, rel=1e-5)
    gained = rows(found, "mass") - found.series["mass"][0]
    assert rows(found, "inflow_right") == pytest.approx(gained, rel=1e-6)


def check_paper(domain):
    problem = patch(domain, partition=1)
    method = sd.Method(degree=3, scheme="bdf3-l2")
    found = sd.solve(problem, sd.TimeGrid(3, 100), method, frames=TIMES)
    x = [0.3, 1 - 1e-7, 1 + 1e-7]
    assert along(found, x) == pytest.approx(replace(PATCH, partition=[1, 1]).at(x, TIMES), rel=1e-4)


def test_a_film_alone_is_the_papers_model():
    check_paper(sd.interval([0, 2], 20))
    with pytest.raises(sd.InputError, match=r"paper's model only, and here model\.partition"):
        sd.solve(patch(sd.interval([0, 2], 20)), TIGHT, sd.Method(scheme="bdf3-l2"))


@pytest.mark.parametrize("tolerance", [None, 4e-3])
def test_a_round_core_in_a_disk(tolerance):
    """The mesh is cut along the circle. The core holds a thousand times more, and no sliver of it leaks."""
    answer = Laminate(0.6, [0, 0.55, 1], [0.01, 1], [1000, 1], [3], [1, 0], power=1)
    problem = sd.Problem(
        sd.disk(1, 0.2, order=2, tolerance=tolerance),
        0.6,
        regions={"core": "x^2 + y^2 < 0.55^2", "shell": "x^2 + y^2 >= 0.55^2"},
        partition={"core": 1000},
        diffusivity={"core": 0.01, "shell": 1},
        initial={"core": 1},
        interfaces={"film": sd.Interface(["core", "shell"], 3)},
    )
    found = sd.solve(problem, sd.TimeGrid(3), sd.Method(degree=2), probes={"p": [0.5, 0.5]}, times=TIMES)
    assert not found.summary["warnings"]
    assert rows(found, "p") == pytest.approx(answer.at([0.5**0.5], TIMES), rel=tolerance or 0.02)
    assert rows(found, "mass")[:, 0] == pytest.approx(
        2 * np.pi * answer.amounts(TIMES).sum(axis=1), rel=tolerance or 0.02
    )


def test_a_ball_is_cut_along_a_sphere_with_few_cells():
    problem = sd.Problem(
        sd.ball(1, 0.3),
        1,
        regions={"core": "x^2 + y^2 + z^2 < 0.55^2"},
        partition={"core": 5},
        initial={"core": 1},
    )
    discrete = Discrete(with_borders(problem, 1), 1)
    assert discrete.space.cells.size < 20_000
    volume = (discrete.functionals[0].row("mass").sum() - discrete.functionals[0].volume) / (5 - 1)
    assert volume == pytest.approx(4 / 3 * np.pi * 0.55**3, rel=0.015)


def test_the_tolerance_in_space_is_that_of_u():
    answer = replace(PATCH, partition=[1, 300], diffusivity=[1, 1e-4])
    changes = {"partition": {"skin": 300}, "diffusivity": {"patch": 1, "skin": 1e-4}}
    found = sd.solve(patch(sd.interval([0, 2], tolerance=1e-4), **changes), sd.TimeGrid(3), frames=TIMES)
    x = (np.arange(60) + 0.5) / 300 + 0.9
    wanted = answer.at(x, TIMES)
    assert np.linalg.norm(along(found, x) - wanted) < 1e-4 * np.linalg.norm(wanted)


def check_junction():
    """Two sealed quarters of a square, in which the third region takes up through one film only.

    `a` and `d` touch at a point. That, and the tips of films, must not let anything through.
    """
    regions = {"a": "x < 0.5 and y < 0.5", "d": "x > 0.5 and y > 0.5", "rest": "(x - 0.5)*(y - 0.5) < 0"}
    films = {"tight": sd.Interface(["a", "rest"], 0), "leaky": sd.Interface(["rest", "d"], 5)}
    model = {"regions": regions, "interfaces": films, "partition": {"rest": 2}, "boundary": SEALED}
    problem = sd.Problem(sd.rectangle(cells=4), 1, initial={"a": 7, "d": 1}, **model)
    found = sd.solve(problem, sd.TimeGrid(30, tolerance=1e-7), means=list(regions))
    assert [found.series[f"mean_{name}"][-1] for name in regions] == pytest.approx([7, 0.2, 0.4], rel=1e-6)


def test_regions_that_meet_at_a_point():
    check_junction()


def test_nonlinear_species_with_their_own_partitions_and_films():
    """Langmuir storage, D(a), a flow, a reaction, a nonlinear wall, and a film that varies in x and t."""
    K, count = {"a": np.array([1, 4.0]), "b": np.array([3.0, 1])}, 200
    problem = sd.Problem(
        sd.interval([0, 2], 20),
        1,
        regions={"patch": "x < 1", "skin": "x >= 1"},
        species={
            "a": sd.Species(
                partition={"skin": 4},
                capacity="1 + 1/(1 + a)",
                diffusivity="0.2*(1 + a)",
                source="-a^2",
                initial={"patch": 1},
                boundary={"right": sd.Flux("-a^2"), **SEALED},
            ),
            "b": sd.Species(partition={"patch": 3}, source="a^2", velocity=[0.5], boundary=SEALED),
        },
        interfaces={
            "of_a": sd.Interface(["patch", "skin"], "1 + sin(x*t)", species="a"),
            "of_b": sd.Interface(["skin", "patch"], "0.3*(1 + t)", species="b"),
        },
    )
    found = sd.solve(problem, sd.TimeGrid(3, tolerance=1e-6), sd.Method(degree=3), frames=TIMES)

    h, middle = 2 / count, count // 2

    def content(w):  # the a for which a + a/(1 + a) = w
        return (w - 2 + np.sqrt(w**2 + 4)) / 2

    def fluxes(u, D, velocity, film, partition, leaving):
        q = -(D[1:] + D[:-1]) / 2 * np.diff(u) / h + velocity * (u[1:] + u[:-1]) / 2
        left, right = 1.5 * u[middle - 1] - 0.5 * u[middle - 2], 1.5 * u[middle] - 0.5 * u[middle + 1]
        q[middle - 1] = film * (left / partition[0] - right / partition[1])
        return np.concatenate([[0], q, [leaving]])

    def rates(t, y):
        a, b = content(y[:count]), y[count:]
        of_a = fluxes(a, 0.2 * (1 + a), 0, 1 + np.sin(t), K["a"], (1.5 * a[-1] - 0.5 * a[-2]) ** 2)
        of_b = fluxes(b, np.ones(count), 0.5, 0.3 * (1 + t), K["b"], 0)
        return np.concatenate([-np.diff(of_a) / h - a**2, -np.diff(of_b) / h + a**2])

    start = np.repeat([1.5, 0, 0, 0], middle)
    pattern = np.kron(np.ones((2, 2)), abs(np.arange(count) - np.arange(count)[:, None]) <= 2)
    volumes = solve_ivp(rates, (0, 3), start, "BDF", TIMES, jac_sparsity=pattern, rtol=1e-7, atol=1e-9).y.T
    x = (np.arange(count) + 0.5) * h
    assert abs(along(found, x, "a") - content(volumes[:, :count])).max() < 3e-4
    assert abs(along(found, x, "b") - volumes[:, count:]).max() < 3e-4


def test_a_release_at_a_point_keeps_its_amount():
    points = {"dose": sd.PointSource([1.5], amount=2, rate=1)}
    problem = patch(sd.interval([0, 2], 20), alpha=1, initial=0, points=points, boundary=SEALED)
    found = sd.solve(problem, TIGHT)
    assert found.series["mass"] == pytest.approx(2 + found.series["t"], rel=1e-7)


def test_a_probe_on_the_border_says_which_side_it_reads():
    problem = patch(sd.interval([0, 2], 20))
    with pytest.warns(UserWarning, match=r"output\.probes\.p lies on a border.*the side of skin"):
        found = sd.solve(problem, TIGHT, sd.Method(degree=3), probes={"p": 1}, times=TIMES)
    assert rows(found, "p") == pytest.approx(PATCH.at([1], TIMES), rel=1e-5)


def test_a_fit_finds_the_partition_the_film_and_the_border():
    times, x = np.geomspace(0.05, 20, 12), [0.3, 1.6]
    values = PATCH.at(x, times)
    problem = patch(
        sd.interval([0, 2], 20),
        partition={"skin": 1},
        interfaces={"film": sd.Interface(["patch", "skin"], 1)},
        regions={"patch": "x < L", "skin": "x >= L"},
        parameters={"L": 0.9},
    )
    data, free = {"t": times, "p": values[:, 0], "q": values[:, 1]}, ["partition.skin", "film.transfer", "L"]
    options = {"probes": dict(zip("pq", x, strict=True)), "compare": False, "intervals": "linear"}
    fit = sd.fit(problem, sd.TimeGrid(20, tolerance=1e-7), data, free, sd.Method(degree=3), **options)
    assert list(fit.values.values()) == pytest.approx([8, 0.4, 1], rel=1e-4)


def test_the_frequency_response_is_that_of_u():
    boundary = {"right": sd.Value("drive"), **SEALED}
    problem = patch(sd.interval([0, 2], 20), boundary=boundary, parameters={"drive": 0})
    found = sd.response(problem, "drive", [0.05], sd.Method(degree=3), probes={"p": 0.3, "q": 1.6})
    answer, z = replace(PATCH, initial=[0, 0], ambient=1), 0.1j * np.pi
    wanted = [z * answer.transform(z, layer, x)[0] for layer, x in enumerate([0.3, 1.6])]
    assert [found.series[name][0] for name in "pq"] == pytest.approx(wanted, rel=1e-5)


def test_the_lowest_mode_of_a_sealed_body_is_the_partition():
    eigenvalues, (mode, *_) = sd.modes(patch(sd.interval([0, 2], 3), boundary=SEALED), 1)
    assert abs(eigenvalues[0]) < 1e-10
    assert np.sort(mode.x.array) == pytest.approx(np.repeat([1, 8], 3) / 3)  # ∫ φ²/partition = 1


def film(*between, **options):
    return {"film": sd.Interface(list(between), 1, **options)}


LINE = sd.interval([0, 2], 8)
THREE = {"patch": "x < 1", "skin": "x >= 1", "deep": "x > 1.5"}
REFUSED = {
    "patch and deep do not touch": lambda: patch(LINE, regions=THREE, interfaces=film("patch", "deep")),
    "skin and deep overlap": lambda: patch(LINE, regions=THREE, interfaces=film("skin", "deep")),
    "no such region.*skin": lambda: patch(LINE, interfaces=film("patch", "skim")),
    "holds no cell": lambda: patch(LINE, regions=THREE | {"deep": "x > 3"}, partition={"deep": 2}),
    "runs through a cell near x = 1": lambda: patch(brought("quadrilateral", [3, 1], regions=False)),
    "boundary.inner lies between two regions": lambda: patch(
        brought("quadrilateral", [2, 1]), boundary={"inner": sd.Value(1)}
    ),
    "is not for b, which moves too": lambda: patch(
        LINE, species={"a": sd.Species(), "b": sd.Species()}, interfaces=film("patch", "skin", species="a")
    ),
    "For perfect contact, remove interfaces.film": lambda: patch(
        LINE, interfaces={"film": sd.Interface(["patch", "skin"], 1e20)}
    ),
    "transfer.*negative": lambda: patch(LINE, interfaces={"film": sd.Interface(["patch", "skin"], "x - 2")}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(sd.InputError, match=message):
        sd.solve(REFUSED[message](), TIGHT)
