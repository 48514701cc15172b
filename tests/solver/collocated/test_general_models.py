"""Balances, fluxes, rough nonlinearities, and what is refused."""

import numpy as np
import pytest
from exact import STEP, response
from scipy import special

import subdiffx as sd
from subdiffx.problem.ingredients import Memory, Outflow, PointSource, Species
from subdiffx.problem.observed import Observed
from subdiffx.solver.run import Run

pytestmark = pytest.mark.filterwarnings("error::subdiffx.AccuracyWarning", "ignore:the mesh does not resolve")
SEALED = {"default": sd.Flux()}
THROUGH = {"left": sd.Value(1), "right": Outflow()}
COLLOCATION = sd.Method(scheme="collocation")  # which a linear model would not get by itself
engines = pytest.mark.parametrize("scheme", ["collocation", "inversion"])


@engines
def test_fluxes_include_what_the_flow_carries(scheme):
    alpha, D, v = 0.7, 0.2, 1.0

    def transfer(z):
        root = np.sqrt(v**2 + 4 * D * z**alpha)
        up, down = (v + root) / (2 * D), (v - root) / (2 * D)
        a = -down / up * np.exp(down - up)  # u = (a e^(up x) + e^(down x)) / (1 + a)
        flux = np.hstack([v - D * (a * up + down) / (1 + a), -v * (1 - down / up) * np.exp(down) / (1 + a)])
        return np.hstack([flux, flux / z**alpha])

    problem = sd.Problem(sd.interval(cells=60), alpha, diffusivity=D, velocity=v, boundary=THROUGH)
    series = sd.solve(
        problem, sd.TimeGrid(2, tolerance=1e-7), sd.Method(scheme=scheme, degree=2), fluxes=["left", "right"]
    ).series
    found = np.column_stack(
        [series[f"{kind}_{side}"] for kind in ("flux", "inflow") for side in ("left", "right")]
    )
    late = series["t"] > 0.05
    assert found[late] == pytest.approx(response(transfer, STEP, series["t"][late]), abs=1e-5)
    assert series["mass"] == pytest.approx(found[:, 2] + found[:, 3], abs=1e-12)


def test_the_mass_balances_in_a_plane_with_corners():
    boundary = {"left": sd.Value("1 + y"), "bottom": sd.Value(1), "right": Outflow(), "top": sd.Flux("-u^2")}
    problem = sd.Problem(
        sd.rectangle(cells=16), 0.8, diffusivity="0.2 + 0.1*u", velocity=["1 + y", 0], boundary=boundary
    )
    series = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-4), fluxes=list(boundary)).series
    inflow = sum(series[f"inflow_{side}"] for side in boundary)
    assert series["mass"] == pytest.approx(inflow, abs=1e-5)


@pytest.mark.parametrize("domain", [lambda: sd.interval(cells=30), lambda: sd.rectangle(cells=20)])
def test_what_reacts_is_not_lost(domain):
    species = {
        "a": Species(initial="x < 0.5", source="c - 1e3*a*b", velocity=["0.05*x*(1 - x)"]),
        "b": Species(initial="x > 0.5", source="c - 1e3*a*b"),
        "c": Species(diffusivity=0, source="1e3*a*b - c"),
    }
    domain = domain()
    if domain.mesh.geometry.dim == 2:
        species["a"] = Species(initial="x < 0.5", source="c - 1e3*a*b")
    problem = sd.Problem(domain, 0.6, diffusivity=0.05, species=species, boundary=SEALED)
    series = sd.solve(problem, sd.TimeGrid(1, tolerance=1e-3)).series
    assert series["c_mass"][-1] > 0.1
    for name in "ab":
        assert series[f"{name}_mass"] + series["c_mass"] == pytest.approx(0.5, abs=1e-13)


@engines
def test_a_point_source_fills_every_store(scheme):
    """With the orders 1 and 1/2, the mass has the transform 1/(z (z + √z))."""
    problem = sd.Problem(
        sd.interval(cells=10),
        1,
        memory={"held": Memory(0.5)},
        points={"well": PointSource(0.3, rate=1)},
        boundary=SEALED,
    )
    series = sd.solve(problem, sd.TimeGrid(4, tolerance=1e-7), sd.Method(scheme=scheme)).series
    root = np.sqrt(series["t"])
    assert series["mass"] == pytest.approx(2 * root / np.sqrt(np.pi) - 1 + special.erfcx(root), abs=2e-7)


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ({"initial": 1, "source": "-sqrt(u)"}, lambda t: np.maximum(1 - t / 2, 0) ** 2),
        ({"initial": 1, "source": "-u^0.7"}, lambda t: np.maximum(1 - 0.3 * t, 0) ** (1 / 0.3)),
        ({"capacity": "1 + u^(-0.5)", "source": 1}, lambda t: (np.sqrt(0.25 + t) - 0.5) ** 2),
        ({"capacity": "1 + 2/(1 + u)", "source": 1}, lambda t: (t - 3 + np.sqrt((t - 3) ** 2 + 4 * t)) / 2),
        (
            {"initial": 1, "source": "-u/(1e-6 + u)"},
            lambda t: 1e-6 * special.wrightomega(1e6 * (1 - t) + np.log(1e6)),
        ),
    ],
    ids=["root", "power", "freundlich", "langmuir", "michaelis-menten"],
)
def test_roots_and_saturation_need_no_tuning(model, exact):
    problem = sd.Problem(sd.interval(cells=2), 1, boundary=SEALED, **model)
    series = sd.solve(problem, sd.TimeGrid(4)).series
    assert series["mass"] == pytest.approx(exact(series["t"]), abs=1e-5 * exact(series["t"]).max())


def test_a_dead_core_has_its_exact_profile():
    """u'' = 48 √u is solved by (1 − 2x)⁴ up to x = 1/2, and by 0 beyond."""
    problem = sd.Problem(sd.interval(cells=80), 1, source="-48*sqrt(u)", boundary={"left": sd.Value(1)})
    series = sd.solve(problem, sd.TimeGrid(5, tolerance=1e-4), probes={"wet": 0.25, "dry": 0.8}).series
    assert series["wet"][-1] == pytest.approx(1 / 16, rel=3e-3)
    assert abs(series["dry"][-1]) < 1e-5  # the elements undershoot a little


def test_a_source_that_is_linear_in_u_costs_what_a_reaction_does():
    def summary(**model):
        problem = sd.Problem(sd.interval(cells=10), 0.6, initial="x", **model)
        found = sd.solve(problem, sd.TimeGrid(1), COLLOCATION).summary
        return [found[key] for key in ("steps", "solves", "factorizations")]

    assert summary(source="1 + 2*u") == summary(source=1, reaction=-2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"initial": 1, "source": "u^2"}, r"u grows without bound near t = (1|0\.99999)"),
        ({"source": "exp(u)"}, r"u grows without bound near t = (1|0\.99999)"),
        ({"initial": 5, "source": "exp(u)"}, r"u grows without bound near t = 0\.006737"),
        ({"initial": 1, "source": "400*u"}, r"u grows without bound near t = 0\.5"),
        (
            {"initial": 1, "source": "-1 + 1e-9*log(u)"},
            r"range of a formula at t = (1|0\.9999).*model.source",
        ),
        ({"initial": 1, "source": "sqrt(u) - 2"}, r"range of a formula at t = 0\.77.*model.source"),
    ],
)
def test_the_time_and_cause_of_an_end_are_named(model, message):
    with pytest.raises(sd.SolveError, match=message):
        sd.solve(sd.Problem(sd.interval(cells=2), 1, boundary=SEALED, **model), sd.TimeGrid(3.1))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"capacity": "x - 0.5"}, "model.capacity = 'x - 0.5': it is not positive"),
        ({"capacity": "1 - 2*t"}, "model.capacity = '1 - 2\\*t': it is not positive"),
        ({"alpha": "0.5 + t"}, "model.alpha = '0.5 \\+ t': it is out of range"),
        ({"tempering": -1}, "model.tempering = -1: make it zero or positive"),
        ({"tempering": "t"}, "model.tempering = 't': it must be constant in time"),
        ({"velocity": -1, "boundary": THROUGH}, "boundary.right.outflow = True: it has the flow entering"),
        ({"velocity": [1, 1]}, "model.velocity = \\[1, 1\\]: give 1 entr"),
        ({"diffusivity": "1/t"}, "model.diffusivity = '1/t': it is not integrable at t = 0"),
    ],
)
def test_what_is_ill_posed_is_refused(model, message):
    with pytest.raises(sd.InputError, match=message):
        sd.solve(sd.Problem(sd.interval(cells=4), **{"alpha": 0.5, "initial": 1, **model}), sd.TimeGrid(1))


@pytest.mark.parametrize("method", [{"scheme": "bdf3-l2"}, {"scheme": "l2"}, {"decomposition": "series"}])
def test_the_papers_schemes_refuse_other_models(method):
    with pytest.raises(sd.InputError, match=rf"method.{next(iter(method))} = .*model.velocity is not 0"):
        sd.solve(
            sd.Problem(sd.interval(cells=4), 0.5, velocity=1), sd.TimeGrid(1, steps=4), sd.Method(**method)
        )


@engines
def test_the_cell_size_that_a_warning_gives_ends_it(scheme):
    def solve(cells):
        problem = sd.Problem(sd.interval(cells=cells), 0.9, diffusivity=1e-3, velocity=1, boundary=THROUGH)
        return sd.solve(problem, sd.TimeGrid(0.1, tolerance=1e-3), sd.Method(scheme=scheme))

    with pytest.warns(sd.AccuracyWarning, match=r"Péclet number is 25 .* at most 0\.002 long"):
        solve(20)
    solve(500)


@engines
def test_a_fast_flow_draws_no_warning_while_the_cells_resolve_the_field(scheme):
    """The cell Péclet number is 5."""
    value = "exp(-1e-3*t)*sin(x - t)"
    data = {"initial": "sin(x)", "boundary": {"default": sd.Value(value)}}
    problem = sd.Problem(sd.interval(cells=100), 1, diffusivity=1e-3, velocity=1, **data)
    solution = sd.solve(problem, sd.TimeGrid(1), sd.Method(scheme=scheme), probes={"p": 0.8})
    assert solution.summary["warnings"] == []
    assert solution.series["p"][-1] == pytest.approx(np.exp(-1e-3) * np.sin(-0.2), abs=1e-4)


def test_on_a_plan_results_are_smooth_in_the_data():
    """The switch moves too, and the steps move with it."""

    def mass(off, plan=None):
        problem = sd.Problem(sd.interval(cells=4), 0.6, capacity=2, source=f"t < {off!r}", boundary=SEALED)
        run = Run(problem, sd.TimeGrid(1, tolerance=1e-4), COLLOCATION, Observed(), plan=plan)
        run.start(extra_only=True)
        *_, last = run.batches()
        return last.series[-1, 0], run.engine.plan

    first, plan = mass(0.3)
    moved, same = mass(0.3 + 1e-7, plan)
    assert same.times.size == plan.times.size
    assert (moved - mass(0.3, plan)[0]) / 1e-7 == pytest.approx(0.7**-0.4 / special.gamma(0.6) / 2, rel=1e-3)
    assert first == pytest.approx((1 - 0.7**0.6) / special.gamma(1.6) / 2, rel=1e-4)
