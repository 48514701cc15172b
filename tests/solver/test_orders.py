"""Orders of convergence, in time and in space, against exact solutions."""

import exact
import numpy as np
import pytest
from exact import Rod, Term, cosine, orders
from sampling import some
from scipy.special import j0, jn_zeros

import subdiffx as sd

SERIES = sd.Method(decomposition="series", modes=4)
METHODS = pytest.mark.parametrize("method", [sd.Method(), SERIES], ids=["resummed", "series"])


def time_errors(alpha, method=None, grading=1.0, counts=(1600, 3200), length=np.pi, height=1):
    """With a jump in the initial data, and a source that does not vanish on the boundary."""
    rod = Rod(alpha, 16, length)
    data = {"initial": f"where(x < {length}/4, {height}, 0)", "source": "(1 + x)*cos(5*t + 1)"}
    problem = sd.Problem(sd.interval((0, length), 16), alpha, **data)

    def wanted(t):
        released = height * rod.released(rod.load(np.arange(16) < 4), t)
        return released + rod.driven(rod.M @ (1 + rod.x), cosine(5, 1), t)

    grids = (sd.TimeGrid(1, steps, grading) for steps in counts)
    return [rod.error(sd.solve(problem, grid, method, probes=rod.probes), wanted) for grid in grids]


@pytest.mark.statistical
@METHODS
@pytest.mark.parametrize("grading", [1, 1.4])
@pytest.mark.parametrize("alpha", [0.01, *some([0.1, 0.25, 0.5, 0.75, 0.95], 1), 1])
def test_order_in_time(alpha, grading, method):
    errors = time_errors(alpha, method, grading)
    assert orders(errors)[-1] > 2 + alpha - 0.1
    assert errors[-1] < 1e-6


@pytest.mark.parametrize(("length", "counts"), [(1e-3, (20, 40)), (1, (1600, 3200)), (100, (1600, 3200))])
def test_order_in_time_for_stiff_and_slow_modes(length, counts):
    """The initial data are scaled, or the error of stiff modes would drown in their rounding."""
    assert orders(time_errors(0.5, counts=counts, length=length, height=length**2))[-1] > 2.4


def boundary_errors(alpha):
    rod = Rod(alpha, 16)
    problem = sd.Problem(sd.interval(cells=16), alpha, boundary={"left": sd.Value("cos(5*t + 1)")})
    solutions = (sd.solve(problem, sd.TimeGrid(1, steps), probes=rod.probes) for steps in (400, 800))
    return [rod.error(solution, lambda t: rod.held(0, cosine(5, 1), t)) for solution in solutions]


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9])
def test_order_in_time_with_a_boundary_value(alpha):
    errors = boundary_errors(alpha)
    assert orders(errors)[-1] > 2 + alpha - 0.1
    assert errors[-1] < 1e-5


def nonseparable_errors(alpha, method=None):
    rod = Rod(alpha, 4, 4.0)
    problem = sd.Problem(sd.interval((0, 4), 4), alpha, source="cos((1 + floor(x))*t + 1)")

    def wanted(t):
        return sum(rod.driven(rod.load(cell), cosine(1 + i, 1), t) for i, cell in enumerate(np.eye(4)))

    solutions = [
        sd.solve(problem, sd.TimeGrid(1, steps), method, probes=rod.probes) for steps in (1000, 2000)
    ]
    assert solutions[0].summary["stepping"] == "mesh"
    return [rod.error(solution, wanted) for solution in solutions]


@pytest.mark.statistical
@METHODS
@pytest.mark.parametrize("alpha", some([0.1, 0.5, 0.9], 1))
def test_order_in_time_with_a_source_that_is_no_product(alpha, method):
    errors = nonseparable_errors(alpha, method)
    assert orders(errors)[-1] > 2 + alpha - 0.1
    assert errors[-1] < 2e-5


@METHODS
@pytest.mark.parametrize("power", [-0.4, 0.3])
def test_order_in_time_with_a_singular_source(power, method):
    rod = Rod(0.5, 8, np.pi)
    problem = sd.Problem(sd.interval((0, np.pi), 8), 0.5, source=f"t**{power}*exp(-2*t)")
    errors = [
        rod.error(
            sd.solve(problem, sd.TimeGrid(1, steps), method, probes=rod.probes),
            lambda t: rod.driven(rod.load(1), [Term(1, power, -2)], t),
        )
        for steps in (400, 800)
    ]
    assert orders(errors)[-1] > 2.4


def comparison_errors(method, grading, rows):
    rod = Rod(0.5, 8, np.pi)
    problem = sd.Problem(sd.interval((0, np.pi), 8), 0.5, initial="x", source="cos(t)")

    def wanted(t):
        return rod.released(rod.M @ rod.x, t) + rod.driven(rod.load(1), cosine(1), t)

    solutions = (sd.solve(problem, sd.TimeGrid(1, n, grading), method, probes=rod.probes) for n in (400, 800))
    return [rod.error(solution, wanted, rows) for solution in solutions]


@pytest.mark.parametrize(("grading", "rows", "order"), [(1, slice(-1, None), 1), (5, slice(1, None), 2.5)])
def test_order_of_the_direct_l2_scheme(grading, rows, order):
    errors = comparison_errors(sd.Method(scheme="l2"), grading, rows)
    assert orders(errors)[-1] == pytest.approx(order, abs=0.1)


def test_no_decomposition_converges_slowly_and_says_so():
    with pytest.warns(sd.AccuracyWarning, match="converges slowly"):
        errors = comparison_errors(sd.Method(decomposition="none"), 1, slice(-1, None))
    assert 0.4 < orders(errors)[-1] < 1.1
    assert errors[-1] < 0.03


def l2_error(u, wanted):
    """The L² distance to a function of x, by quadrature on the mesh's own cells."""
    from subdiffx.forms.quadrature import Rule

    cells = np.arange(u.function_space.mesh.topology.index_map(u.function_space.mesh.topology.dim).size_local)
    square = 0
    for patch in Rule.on_cells(u.function_space, cells.astype(np.int32), 10).patches():
        square += ((u.x.array[patch.dofs] @ patch.basis.T - wanted(patch.x)) ** 2 * patch.weights).sum()
    return np.sqrt(square)


def disk_errors(degree, sizes, **method):
    """Initial data and a source of 1, which both disagree with the boundary. A Bessel series."""
    roots = jn_zeros(0, 400)
    decays = exact.response(lambda z: 1 / (z**0.5 + roots**2), exact.release(0.5), 1)[0]
    # The series of 1 and of (1 − r²)/4 are summed in closed form, which leaves a fast one.
    slow = 1 + 1 / np.sqrt(np.pi)
    weights = 2 / roots / exact.special.j1(roots) * (decays + (1 - decays - slow) / roots**2)

    def wanted(x):
        r = np.hypot(x[0], x[1])
        return slow * (1 - r**2) / 4 + j0(r[..., None] * roots[:60]) @ weights[:60]

    errors = []
    for size in sizes:
        problem = sd.Problem(sd.disk(1, size, order=degree), 0.5, initial=1, source=1)
        solution = sd.solve(problem, sd.TimeGrid(1, 10), sd.Method(degree=degree, **method))
        errors.append(l2_error(solution.u, wanted))
    return errors


@pytest.mark.parametrize("decomposition", ["resummed", "series"])
@pytest.mark.parametrize(("degree", "most"), [(1, 2e-3), (2, 1e-5)])
def test_order_in_space_on_the_disk(degree, most, decomposition):
    errors = disk_errors(degree, (1 / 8, 1 / 16), decomposition=decomposition)
    assert orders(errors)[-1] > degree + 0.9
    assert errors[-1] < most


def square_errors(degree, **method):
    def wanted(x):
        return exact.decay(0.5, 2 * np.pi**2, 1) * np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])

    problems = (sd.Problem(sd.rectangle(cells=n), 0.5, initial="sin(pi*x)*sin(pi*y)") for n in (12, 24))
    method = sd.Method(degree=degree, **method)
    return [l2_error(sd.solve(problem, sd.TimeGrid(1, 10), method).u, wanted) for problem in problems]


@pytest.mark.parametrize(("degree", "decomposition"), [(1, "series"), *((n, "resummed") for n in (1, 2, 3))])
def test_order_in_space_on_the_square(degree, decomposition):
    errors = square_errors(degree, decomposition=decomposition)
    assert orders(errors)[-1] == pytest.approx(degree + 1, abs=0.1)


def pycaputo_distance():
    """pycaputo's implicit trapezoidal rule, on the rod's own matrices and a graded grid."""
    from pycaputo.controller import make_graded_controller
    from pycaputo.derivatives import CaputoDerivative
    from pycaputo.events import StepCompleted
    from pycaputo.fode.caputo import Trapezoidal
    from pycaputo.stepping import evolve

    rod = Rod(0.7, 6, np.pi)
    A, start = np.linalg.solve(rod.M[1:-1, 1:-1], rod.K[1:-1, 1:-1]), np.array([1.0, 2, 3, 2, 1])
    load = np.linalg.solve(rod.M[1:-1, 1:-1], rod.load(1)[1:-1])
    stepper = Trapezoidal(
        ds=(CaputoDerivative(0.7),) * 5,
        control=make_graded_controller(0.0, 1.0, nsteps=600, r=2),
        source=lambda t, y: load * np.cos(3 * t) - A @ y,
        source_jac=lambda t, y: -A,
        y0=(start,),
    )
    *_, last = (event for event in evolve(stepper) if isinstance(event, StepCompleted))
    data = {"initial": "3 - abs(6*x/pi - 3)", "source": "cos(3*t)"}
    problem = sd.Problem(sd.interval((0, np.pi), 6), 0.7, **data)
    ours = rod.values(sd.solve(problem, sd.TimeGrid(last.t, 600), probes=rod.probes))[-1, 1:-1]
    return abs(ours - last.y).max() / abs(last.y).max()


def test_agreement_with_pycaputo():
    assert pycaputo_distance() < 1e-5
