"""The ranges that are proved, the formulas beyond them, and the Jacobians of it all."""

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.expressions.tree import UNKNOWN, evaluate
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.integrals import StageValues
from subdiffx.forms.general.weak_form import WeakForm

SEALED = {"default": sd.Flux()}
WETTED = {"left": sd.Value(1)}
INF = np.inf


def weak_form(domain=None, **data):
    return WeakForm(Discrete(sd.Problem(domain or sd.interval(cells=4), 0.5, **data), 1), 1.0)


@pytest.mark.parametrize(
    ("data", "limits"),
    [
        ({"source": "-20*u/(0.001 + u)", "boundary": WETTED}, [0, 1]),
        ({"source": "u*(1 - u/7)", "initial": "0.2 + x", "boundary": SEALED}, [0.2, 7]),
        ({"source": "u*(1 - u) + (x < 0.1)*(t - t^2)", "boundary": SEALED}, [0, 2]),
        ({"source": "-u^3", "boundary": {"left": sd.Value("t/(0.01 + t) - 0.5*t")}}, [0, 100]),
        ({"source": "u^2", "initial": 1, "boundary": SEALED}, [1, INF]),
        ({"source": "-1 - u^2", "initial": 1, "boundary": SEALED}, [-INF, 1]),
        ({"boundary": {"left": sd.Value(1), "right": sd.Flux("-1e6*u^2")}}, [0, 1]),
        ({"diffusivity": "u", "initial": 293, "boundary": {"default": sd.Value(294)}}, [293, 294]),
        ({"diffusivity": "u", "velocity": "-x", "initial": 2, "boundary": SEALED}, [0, INF]),
    ],
)
def test_the_range_that_is_proved(data, limits):
    assert weak_form(**data).ranges.limits.tolist() == [pytest.approx(limits)]


def test_a_reaction_keeps_its_species_positive():
    species = {"a": sd.Species(initial=1, source="-a*b"), "b": sd.Species(initial=2, source="-a*b")}
    assert weak_form(species=species, boundary=SEALED).ranges.limits.tolist() == [[0, 1], [0, 2]]


def test_a_callable_that_is_negative_between_its_samples_is_refused():
    wall = sd.Value(lambda x, t: np.where(abs(t - 0.5) < 1e-7, -1.0, 1.0) + 0 * x[0])
    conditions = weak_form(source="-u/(2 + u)", boundary={"left": wall}).conditions
    with pytest.raises(sd.InputError, match=r"boundary\.left\.value.*briefly negative"):
        conditions.before(np.array([0.4, 0.5]))


def at(node, u):
    return evaluate(node, {UNKNOWN + "u": np.array(u)})


def test_a_saturating_sink_has_no_pole_and_no_second_branch():
    form = weak_form(source="-u/(0.01 + u)", boundary=WETTED)
    rate = form.extension.rate(form.ranges.gains[0].in_cells)
    assert at(rate, [0.01, 0.99]) == pytest.approx([-0.5, -0.99])
    assert at(rate, [-0.01, -2]) == pytest.approx([1, 200])


def test_a_pole_is_found_in_any_units():
    form = weak_form(capacity="1 + 70/(1 + 3e-25*u)", boundary={"left": sd.Value(2e25)})
    assert [edge.level for edge in form.extension.edges["u"]] == [0]


def test_growth_does_not_drive_an_undershoot_further():
    form = weak_form(source="u*(1 - u)", initial="x < 0.5", boundary=SEALED)
    assert at(form.extension.rate(form.ranges.gains[0].in_cells), [-0.1, 0.5]) == pytest.approx([0, 0.25])


def amounts(capacity, levels):
    form = weak_form(capacity=capacity, boundary=WETTED)
    stages = StageValues(["u"], np.zeros(len(levels)), np.multiply.outer(levels, np.ones((1, 5))))
    return sum(integral.values(stages) for integral in form.stores[0].amount).sum(axis=1)


def test_an_isotherm_goes_on_by_its_tangent():
    assert amounts("1 + 175/(1 + 35*u)", [1 / 35, -1 / 35, -1]) == pytest.approx(
        [1 / 35 + 2.5, -176 / 35, -176]
    )


@pytest.mark.parametrize("capacity", ["1 + u^-0.5", "1 + max(u, 1e-10)^-0.5"])
def test_a_guard_on_a_root_changes_nothing(capacity):
    assert amounts(capacity, [0.04, 0, -0.04]) == pytest.approx([0.24, 0, -0.24])


NONLINEAR = {
    "a rate": {"source": "-u/(0.1 + u)*(1 + x*t)", "initial": 1},
    "a store": {"capacity": "1 + 3/(1 + 2*u)", "initial": 1},
    "a diffusivity": {"diffusivity": "exp(u) + t"},
    "a matrix": {"diffusivity": [["1 + u^2", "0.1*u"], ["0.1*u", 2]]},
    "a flow": {"velocity": ["u", "x*u^2"]},
    "a wall": {"boundary": {"left": sd.Flux("1 - u^4")}},
    "species": {
        "species": {"a": sd.Species(source="1 - a*b", diffusivity="1 + b^2"), "b": sd.Species(source="a^2")}
    },
}


@pytest.mark.parametrize("data", NONLINEAR.values(), ids=NONLINEAR)
def test_jacobians_against_differences(data):
    form, rng = weak_form(sd.rectangle(cells=(2, 3)), **data), np.random.default_rng(0)
    times, step = np.array([0.2, 0.7]), 1e-6
    values, direction = rng.uniform(0.2, 0.8, (2, times.size, len(form.names), form.layout.local))
    integrals = [i for species in form.species for i in species.forces]
    for integral in integrals + [i for store in form.stores for i in store.amount]:
        above, below = (
            integral.values(StageValues(form.names, times, values + s * direction)) for s in (step, -step)
        )
        blocks = integral.jacobian(StageValues(form.names, times, values), each_stage=True)
        product = sum(b.factors[:, None] * b.matrix(direction[:, b.column]) for b in blocks)
        np.testing.assert_allclose(product, (above - below) / (2 * step), atol=1e-8)
