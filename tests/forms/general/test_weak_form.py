"""The terms, the stores and the checks of the weak form, with no steps in time."""

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.integrals import OutOfRange, StageValues
from subdiffx.forms.general.storage import NodalStore, PointStore
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.solver.algebra.pencil import system_of

HALVES = {"near": "x < 0.5"}


def weak_form(domain=None, alpha=0.5, **data):
    return WeakForm(Discrete(sd.Problem(domain or sd.interval(cells=8), alpha, **data), 1), 1.0)


def x_of(form):
    return form.assembler.space.V.tabulate_dof_coordinates()[:, 0]


def state(form, u, t=0.5):
    return StageValues(["u"], np.array([t]), np.broadcast_to(u, x_of(form).shape)[None, None])


def total(integrals, at):
    return sum(integral.values(at) for integral in integrals)[0]


@pytest.mark.parametrize(
    ("data", "expected", "linear"),
    [
        ({"diffusivity": "4*t*(1 + x)"}, 3, True),
        ({"diffusivity": "1 + u"}, 2.5, False),
        ({"velocity": 2}, 1 - 3, True),
        ({"velocity": "u"}, 1 - 7 / 3, False),
        ({"reaction": 6}, 1 + 5, True),
        ({"source": "12*u^2 + 100"}, 1 - 17, False),
        ({"boundary": {"right": sd.Transfer(3, 100)}}, 1 + 6, True),
        ({"velocity": 2, "boundary": {"right": sd.Outflow()}}, 1 - 3 + 4, True),
    ],
)
def test_each_term_for_a_line_tested_with_a_line(data, expected, linear):
    """u = 1 + x and φ = x at t = 1/2. Diffusion with D = 1 gives 1, and loads are no part of F."""
    form = weak_form(**data)
    x = x_of(form)
    assert total(form.species[0].forces, state(form, 1 + x)) @ x == pytest.approx(expected)
    assert form.linear == linear


def test_each_order_has_a_store_on_its_own_region():
    form = weak_form(alpha={"near": 0.4, "default": 0.9}, regions=HALVES, capacity=2, initial="x^2")
    assert [store.kernel.order for store in form.stores] == [0.4, 0.9]
    amounts = [total(store.amount, state(form, x_of(form))).sum() for store in form.stores]
    assert amounts == pytest.approx([1 / 4, 3 / 4])
    assert [store.initial.sum() for store in form.stores] == pytest.approx([1 / 12, 7 / 12])


def test_a_nonlinear_store_starts_from_the_data_themselves():
    form = weak_form(capacity="1 + u", initial="x^2")
    (store,) = form.stores
    assert isinstance(store, NodalStore)
    # Two Gauss points leave 3e-6 of x⁴. The interpolant of x² would be off by 1e-2.
    assert store.initial.sum() == pytest.approx(1 / 3 + 1 / 5, rel=1e-5)
    assert total(store.amount, state(form, 3.0)).sum() == pytest.approx(12)


def test_a_smooth_order_is_stored_at_points():
    assert [type(store) for store in weak_form(alpha="0.3 + 0.5*x").stores] == [PointStore]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"diffusivity": "x - 0.5"}, "is not positive at"),
        ({"diffusivity": [[1, "x"], [0, 1]]}, "is not symmetric at"),
        ({"diffusivity": [[1, "2*x"], ["2*x", 1]]}, "is not positive definite at"),
        ({"diffusivity": np.eye(3).tolist()}, "give a 2 × 2 matrix"),
        ({"boundary": {"top": sd.Transfer("x - 0.5")}}, "is negative at"),
    ],
)
def test_both_engines_refuse_a_coefficient_in_the_same_words(data, message):
    discrete = Discrete(sd.Problem(sd.rectangle(cells=2), 0.5, **data), 1)
    with pytest.raises(sd.InputError, match=message) as general:
        WeakForm(discrete, 1.0)
    with pytest.raises(sd.InputError) as symmetric:
        system_of(discrete, {})
    assert str(general.value) == str(symmetric.value)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"alpha": "0.5 + x"}, "is out of range at x = 0.[5-9]"),
        ({"capacity": "0.5 - t"}, "is not positive at .*t = 0.5"),
        ({"tempering": "1 + x"}, "take at most 8 values"),
        ({"velocity": 1, "boundary": {"left": sd.Outflow()}}, "has the flow entering at x = 0"),
    ],
)
def test_what_is_refused_beforehand(data, message):
    with pytest.raises(sd.InputError, match=message):
        weak_form(**data)


def test_a_brief_fault_is_found_at_the_stages():
    conditions = weak_form(capacity="abs(t - 0.5) - 0.01").conditions
    conditions.before(np.array([0.2, 0.4]))
    with pytest.raises(sd.InputError, match=r"not positive at .*t = 0\.505"):
        conditions.before(np.array([0.4, 0.505]))


def test_a_store_must_rise_with_u():
    form = weak_form(capacity="1 - u", source=1)
    assert form.conditions.after(state(form, 0.4)) == []
    with pytest.raises(OutOfRange, match="fall as u rises"):
        form.conditions.after(state(form, 0.6))


def test_a_root_bears_an_undershoot_and_no_more():
    form = weak_form(source="-sqrt(u) - 1")  # which may truly become negative

    def after(undershoot):
        return form.conditions.after(state(form, np.where(x_of(form) < 0.3, -undershoot, 1)))

    assert after(0.01) == []
    assert "down to -0.1 " in after(0.1)[0]
    with pytest.raises(OutOfRange, match="fractional power of something negative"):
        after(0.5)


def test_the_cell_peclet_number():
    form = weak_form(velocity="where(x > 0.875, 16, 1)", diffusivity=0.1)
    (flow,) = form.flows
    flow.look(state(form, 0.0))
    assert flow.worst[:3] == pytest.approx([16 * 0.125 / 0.2, 0.125, 0.9375])
    assert "is 10 near x = 0.93" in flow.warning()


@pytest.mark.parametrize("ratio", [1e3, 1e12])
@pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])
def test_small_cells_are_no_contrast(ratio, scheme, recwarn):
    domain = sd.interval(cells=16)
    x = domain.mesh.geometry.x[:, 0]
    x[:] = np.where(x < 0.5, 0.5 * (2 * x) ** 8, x)  # the first cell is 3e-8 long
    data = {"diffusivity": f"where(x < 0.5, {ratio}, 1)", "boundary": {"left": sd.Value(1)}}
    assert weak_form(domain, **data).contrast == pytest.approx(ratio)
    grid, method = sd.TimeGrid(20, tolerance=1e-4), sd.Method(scheme=scheme)
    found = sd.solve(sd.Problem(domain, 1, **data), grid, method, fluxes=["left"]).series["flux_left"]
    assert found[-1] == pytest.approx(2 / (1 + 1 / ratio), rel=1e-4)
    assert ratio > 1e11 or [str(warning.message) for warning in recwarn] == []
