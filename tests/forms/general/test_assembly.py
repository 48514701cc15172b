"""Assembled matrices against those worked out by hand, and the two ways of keeping them."""

import numpy as np
import pytest
from scipy import sparse

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.assembly import Assembler
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.layout import Conductances
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.solver.algebra.pencil import system_of, weighted_system_of


def discrete_of(domain, **data):
    return Discrete(sd.Problem(domain, 0.5, **data), 1)


def x_of(space):
    return space.V.tabulate_dof_coordinates()[:, 0]


@pytest.fixture(scope="module")
def rod():
    """Two cells of length 1/2."""
    return Assembler(discrete_of(sd.interval(cells=2)).space)


def from_left_to_right(assembler, matrix):
    order = np.argsort(x_of(assembler.space))
    return matrix.entries.toarray()[np.ix_(order, order)]


@pytest.mark.parametrize(
    ("kind", "coefficient", "expected"),
    [
        ("mass", lambda x: 1, np.array([[2, 1, 0], [1, 4, 1], [0, 1, 2]]) / 12),
        ("mass", lambda x: x, np.array([[1, 1, 0], [1, 8, 3], [0, 3, 7]]) / 48),
        ("diffusion", lambda x: x, np.array([[1, -1, 0], [-1, 4, -3], [0, -3, 3]]) / 2),
        ("drift", lambda x: 2, [[-1, -1, 0], [1, 0, -1], [0, 1, 1]]),  # a row for each test function
    ],
)
def test_forms_on_two_cells(rod, kind, coefficient, expected):
    matrix = rod.on_cells(kind, lambda patch: [coefficient(patch.x[0])])
    found = from_left_to_right(rod, matrix)
    np.testing.assert_allclose(found, expected, atol=1e-14)
    assert matrix.symmetric == np.allclose(found, found.T)
    assert matrix.balanced == np.allclose(found.sum(axis=0), 0)


def test_the_mass_form_at_a_point(rod):
    matrix = rod.on_patches(list(rod.space.on_point("at", 0.625).patches()), lambda patch: [16.0])
    np.testing.assert_allclose(from_left_to_right(rod, matrix), [[0, 0, 0], [0, 9, 3], [0, 3, 1]], atol=1e-13)


def test_the_energy_of_planes_is_the_tensor():
    square = Assembler(discrete_of(sd.rectangle(cells=2)).space)
    planes = square.space.V.tabulate_dof_coordinates()[:, :2].T
    matrix = square.on_cells("anisotropic", lambda patch: [2.0, 0.5, 0.5, 3.0])
    np.testing.assert_allclose(matrix(planes) @ planes.T, [[2, 0.5], [0.5, 3]])
    gradients = square.gradients(planes)
    np.testing.assert_allclose(gradients - np.eye(2)[:, :, None, None], 0, atol=1e-14)
    np.testing.assert_allclose(square.tested_with_gradients(gradients) @ planes.T, np.eye(2), atol=1e-14)


def test_differences_keep_a_weak_link_beside_a_strong_one():
    strong = 1e20  # strong + 1 is strong
    K = sparse.csr_array([[strong, -strong, 0], [-strong, strong + 1, -1], [0, -1, 1]])
    assert Conductances(K)(np.array([[5.0, 5.0, 2.0]])).tolist() == [[0, 3, -3]]


LAYERED = {
    "regions": {"near": "x < 0.5"},
    "diffusivity": {"near": [[2, 0.5], [0.5, 1]], "default": "1 + y"},
    "boundary": {"left": sd.Transfer("1 + y"), "default": sd.Flux()},
}


@pytest.mark.parametrize(
    ("build", "data"),
    [
        (system_of, {"diffusivity": 3, "reaction": 2}),
        (system_of, {"diffusivity": 3, "reaction": "x", "boundary": {"top": sd.Transfer(2)}}),
        (system_of, LAYERED | {"reaction": {"near": 4}}),
        (weighted_system_of, LAYERED | {"reaction": "x - 0.7", "capacity": "1 + x"}),
    ],
)
def test_the_symmetric_pair_is_the_weak_form(build, data):
    discrete = discrete_of(sd.rectangle(cells=4), **data)
    system, form = build(discrete, {}), WeakForm(discrete, 1.0)
    u = np.random.default_rng(0).normal(size=discrete.space.size)
    at = StageValues(["u"], np.ones(1), u[None, None])
    (store,), (species,) = form.stores, form.species
    (stored,), (forces,) = (sum(i.values(at) for i in part) for part in (store.amount, species.forces))
    np.testing.assert_allclose(system.pencil.full_mass(u), stored, atol=1e-14)
    np.testing.assert_allclose(system.on_all_nodes(u), forces, atol=1e-12)
    plain = system.pencil.full_mass.product(system.pencil.K, u)
    np.testing.assert_allclose(system.pencil.differences(u), plain, atol=1e-12)
