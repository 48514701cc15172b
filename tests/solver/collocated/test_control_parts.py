"""The estimate, the controller, the diagnosis and Newton's method, each alone."""

import math

import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy import integrate

import subdiffx as sd
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.integrals import OutOfRange, StageValues
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.solver.collocated.control import Controller
from subdiffx.solver.collocated.defect import Defects, Fading
from subdiffx.solver.collocated.failure import PassRecord
from subdiffx.solver.collocated.features import Features
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.scales import Accuracy, Foresight, Scales
from subdiffx.solver.collocated.solution import Collocation
from subdiffx.solver.collocated.stages.choice import stage_solver
from subdiffx.solver.collocated.stages.system import NoConvergence
from subdiffx.solver.collocated.step import Span
from subdiffx.solver.series import have_settled
from subdiffx.solver.temporal.radau import radau


class Vessel:
    """A sealed unit cell, with solutions of the degrees 4 and 5."""

    def __init__(self, alpha=1, initial=0.0, **data):
        problem = sd.Problem(
            sd.interval(cells=1), alpha, initial=initial, boundary={"default": sd.Flux()}, **data
        )
        self.form = form = WeakForm(Discrete(problem, 1), 10.0)
        norms, start = Norms(form.layout, form.assembler.mass, [0]), np.full((1, 2), float(initial))
        solver = stage_solver(form, norms, 5, 1, {})
        self.basic, finer = (Collocation(form, radau(s), 1e-13, start, solver, norms, False) for s in (4, 5))
        self.defects = Defects(self.basic, finer, Features(form), solver, norms)
        self.accuracy = Accuracy(Scales(form, norms, start, 1e-6, Foresight.none(1)), 0, 1e-12, 1e-12)

    def step(self, start, stop, fresh=False):
        self.basic.begin(Span(start, stop, fresh))
        return self.basic.solve(self.basic.value, self.accuracy)

    def error(self, h, wait):
        return self.defects.measure(Fading.of(self.basic, h, wait, 0), np.zeros(1), 1e-6)


@pytest.mark.parametrize("rate", [0.5, 2, 1e6])
def test_the_defect_gives_the_error_within_a_step(rate):
    """u = cos t, for a slow mode and for a stiff one."""
    vessel = Vessel(initial=1, source=f"{rate}*(cos(t) - u) - sin(t)")
    step, points = vessel.step(0, 0.5), radau(5).points
    error = abs(step.at(0.5 * points)[:, 0, 0] - np.cos(0.5 * points)).max()
    assert vessel.error(0.5, 0.5).largest[0] == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("alpha", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("rate", [0.1, 3, 1e3])
def test_what_a_first_step_leaves_at_a_later_row_is_bounded(alpha, rate):
    vessel, h = Vessel(alpha, 1, reaction=rate), 1e-3
    vessel.step(0, h, fresh=True)
    bound = vessel.error(h, 1).at_next_row[0]
    vessel.basic.accept()
    times = np.geomspace(h, 1, 60)  # so fine that only the first step's error is left
    for start, stop in zip(times, times[1:], strict=False):  # noqa: RUF007
        vessel.step(start, stop)
        vessel.basic.accept()
    assert abs(vessel.basic.value[0, 0] - mittag_leffler(-rate, alpha, 1.0).real) < bound < 1e-2


@pytest.mark.parametrize("order", [0.2, 0.7, 1])
def test_the_mean_of_a_derivative(order):
    rule = radau(5)
    assert rule.mean_derivatives(order) @ rule.points**3 == pytest.approx(6 / math.gamma(5 - order))


def missed(source, first, last, **data):
    """Of the source, while u goes from `first` to `last` at a steady pace."""
    form, rule = Vessel(initial=first, source=source, **data).form, radau(5)
    path = np.multiply.outer(first + (last - first) * rule.points, np.ones((1, 2)))
    found = Features(form).missed(
        np.full((1, 2), first), StageValues(["u"], rule.points, path), rule, False, 1e-6
    )
    return 0.0 if found is None else -found.sum()


@pytest.mark.parametrize(
    ("source", "rate", "points"),
    [
        ("1 + (0.7 < u < 0.7001)", lambda u: 1 + (0.7 < u < 0.7001), [0.7, 0.7001]),
        ("where(u < 0.45, 1, 3)", lambda u: 1 if u < 0.45 else 3, [0.45]),
        ("1 + abs(u - 0.4)", lambda u: 1 + abs(u - 0.4), [0.4]),
        ("1 + exp(-1e8*(u - 0.7)^2)", lambda u: 1 + np.exp(-1e8 * (u - 0.7) ** 2), [0.699, 0.701]),
        ("1 + peak(u)", lambda u: 1 + np.interp(u, [0.7, 0.701, 0.702], [0, 1, 0]), [0.7, 0.701, 0.702]),
    ],
)
def test_what_the_stages_miss_is_found(source, rate, points):
    rule, tables = radau(5), {"peak": ([0.7, 0.701, 0.702], [0, 1, 0])}
    exact = integrate.quad(rate, 0, 1, points=points)[0] - rule.stages.means @ [rate(c) for c in rule.points]
    assert missed(source, 0.0, 1.0, tables=tables) == pytest.approx(exact, rel=0.3)


def test_a_smooth_rate_misses_nothing():
    assert abs(missed("exp(u)/(3 + u)", 0.0, 0.5)) < 1e-13


def test_a_pole_is_not_crossed_however_weak():
    with pytest.raises(OutOfRange, match="has a pole"):
        missed("-2 + u/(1e-6 + u)", 1.0, -1.0)


def test_a_denominator_that_cancels_is_no_pole():
    assert abs(missed("-2 - sin(u)/u", 1.0, -1.0)) < 1e-6


@pytest.mark.parametrize(
    ("capacity", "level"),
    [
        ("1 + u^-0.5", lambda w: (np.sqrt(0.25 + w) - 0.5) ** 2),
        (
            "1 + min(max(u - 0.2, 0)/0.001, 1)/max(u, 0.1)",
            lambda w: np.interp(w, [0, 0.2, 1.201, 9], [0, 0.2, 0.201, 8]),
        ),
    ],
    ids=["a root", "a latent heat"],
)
def test_newton_inverts_a_steep_store_at_every_stage(capacity, level):
    stages = Vessel(capacity=capacity, source=2).step(0, 1, fresh=True).values[1:, 0, 0]
    assert stages == pytest.approx(level(2 * radau(4).points), abs=1e-10)


def test_newton_gives_up_on_a_step_beyond_a_blow_up():
    with pytest.raises((NoConvergence, OutOfRange)):
        Vessel(source="exp(u)").step(0, 3)


def controlled(error_of):
    """The accepted and the rejected steps up to t = 1, for an error that is a given function of the step."""
    control, accepted, rejected = Controller(6, 1.0, 1e-3), [], []
    while control.time < 1:
        span = control.span(1.0, 1.0)
        if (error := error_of(span)) > 1:
            control.reject(span, error)
            rejected.append(span)
        else:
            control.accept(span, error, 0.0, 1.0)
            accepted.append(span)
    return accepted, rejected


def test_steps_follow_a_singularity_in_proportion_to_the_time():
    accepted, rejected = controlled(lambda s: s.length / 1e-12 if s.fresh else (s.length / s.start) ** 7)
    assert 40 <= len(accepted) <= 50  # 40 doublings are the least that meet this error
    assert len(rejected) <= 5


def test_a_switch_is_located_in_few_tries():
    accepted, rejected = controlled(lambda s: 1e8 * s.length if s.start < 0.618 < s.stop else 0)
    assert len(accepted) + len(rejected) < 100


def diagnosis(height, bounded=False, cause=None):
    record = PassRecord(["c"], np.array([bounded]), [], 2.0)
    for distance in np.geomspace(0.9, 1e-13, 80):
        record.add(1 - distance, np.array([height(distance)]), forced=False, unsolved=False)
    return str(record.diagnosis(cause))


@pytest.mark.parametrize("height", [lambda d: 1 / d, lambda d: -np.log(d), lambda d: d**-0.05])
@pytest.mark.parametrize("cause", [None, NoConvergence("it fails"), OutOfRange("it overflows")])
def test_a_blow_up_is_named_whatever_stopped_the_last_step(height, cause):
    assert "c grows without bound near t = 1" in diagnosis(height, cause=cause)


@pytest.mark.parametrize(("height", "bounded"), [(lambda d: 1 - np.sqrt(d), False), (lambda d: 1 / d, True)])
def test_what_stays_finite_is_no_blow_up(height, bounded):
    assert "cannot be continued" in diagnosis(height, bounded)


def test_a_flux_counts_once_it_has_settled_after_each_jump():
    """The wait is 1 after t = 0, ends at the requested 20.25, and is half the gap between 50 and 51."""
    jumps, requested = np.array([20.0, 50, 51]), np.array([20.25, 100])
    settled = np.array([1, 20, 20.25, 50, 50.5, 51, 52, 100])
    unsettled = np.array([0, 0.99, 20.001, 20.24, 50.49, 51.99])
    assert have_settled(settled, jumps, requested).all()
    assert not have_settled(unsettled, jumps, requested).any()
