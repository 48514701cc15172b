"""Random problems of the general model, with exact answers that hold on the mesh itself.

Each kind takes a generator and returns a `Known`. A column is solved by Laplace transform on
hand-written matrices. The manufactured solutions are linear in space, which the elements hold exactly.
"""

from typing import NamedTuple

import numpy as np
import sweep
from exact import Term, response
from pymittagleffler import mittag_leffler
from scipy.special import poch

import subdiffx as sd
from subdiffx.problem.ingredients import Memory, Outflow, Species

CELLS = 24
_X = np.linspace(0, 1, CELLS + 1)


class Known(NamedTuple):
    """`exact(times, x)` gives (times, species, nodes), for coordinates x as (3, nodes)."""

    label: str
    problem: sd.Problem
    end: float
    exact: object
    degree: int = 1
    starts: tuple = (0.0,)


def _order(rng):
    return float(rng.choice([0.05, 1, *rng.uniform(0.05, 1, 6)]))


def _assembled(local, by_cell=1.0):
    matrix = np.zeros((CELLS + 1, CELLS + 1))
    for cell, factor in enumerate(np.broadcast_to(by_cell, CELLS)):
        matrix[cell : cell + 2, cell : cell + 2] += factor * np.array(local)
    return matrix


def _mass(by_cell=1.0):
    return _assembled([[2, 1], [1, 2]], by_cell) / (6 * CELLS)


def column(rng):
    """Two layers with flow, several memories, tempering and decay, driven by a pulse, a switch or a cycle."""
    end, near = float(rng.choice([1, 10 ** rng.uniform(-3, 6)])), _X[1:] <= 0.5 + 1e-9

    def layered(values):
        values = values if rng.random() < 0.4 else values[:1] * 2
        return f"where(x < 0.5, {values[0]!r}, {values[1]!r})", np.where(near, *values)

    terms, stated = [], []
    for _ in range(rng.integers(1, 4)):
        order, orders = layered([_order(rng), _order(rng)])
        scale = float(end ** orders.mean())
        capacity, capacities = layered((scale * 10 ** rng.uniform(-1, 1, 2)).tolist())
        tempering = float(10 ** rng.uniform(-1, 2) / end * (rng.random() < 0.3))
        terms += [(a, tempering, _mass(capacities * (orders == a))) for a in set(orders)]
        stated.append({"alpha": order, "capacity": capacity, "tempering": tempering})
    diffusivity, by_cell = layered((10 ** rng.uniform(-2, 1) * rng.uniform(1, 3, 2)).tolist())
    velocity = float(by_cell.min() * rng.uniform(0, 8) * (rng.random() < 0.7))
    reaction = float(10 ** rng.uniform(-1, 2) * (rng.random() < 0.3))
    rest = _assembled([[1, -1], [-1, 1]], by_cell * CELLS) + _mass(reaction)
    rest += _assembled([[0.5, 0.5], [-0.5, -0.5]], velocity)
    rest[-1, -1] += velocity
    role = str(rng.choice(["source", "value", "flux", "initial"]))
    text, signal = sweep.PRODUCTS[rng.integers(len(sweep.PRODUCTS))](rng, end)
    left = {"value": sd.Value(text), "flux": sd.Flux(text)}.get(role, sd.Value())
    free = slice(role != "flux", None)

    def transfer(z):
        storing = sum(((z + rate) ** a - rate**a)[:, :, None] * M for a, rate, M in terms)
        whole, found = storing + rest, np.zeros((len(z), CELLS + 1), dtype=complex)
        loads = {"source": _mass() @ (1 + _X), "value": -whole[:, :, 0], "flux": _X == 0}
        load = np.broadcast_to(loads.get(role, storing @ (1 + _X)), found.shape)
        found[:, free] = np.linalg.solve(whole[:, free, free], load[:, free, None])[..., 0]
        found[:, 0] += role == "value"
        return found

    def exact(times, x):
        values = response(transfer, [Term()] if role == "initial" else signal, times)
        return values[:, None, np.rint(x[0] * CELLS).astype(int)]

    first, *others = stated
    problem = sd.Problem(
        sd.interval(cells=CELLS),
        **first,
        memory={f"m{k}": Memory(**term) for k, term in enumerate(others)},
        diffusivity=diffusivity,
        velocity=velocity,
        reaction=reaction,
        source=f"(1 + x)*({text})" if role == "source" else 0,
        initial="1 + x" if role == "initial" else 0,
        boundary={"left": left, "right": Outflow()},
    )
    label = f"{role} {'' if role == 'initial' else text} T={end:.3g} {stated}"
    return Known(label, problem, end, exact, starts=tuple({term.start for term in signal}))


def _sealed_mode(label, amplitude, end, **model):
    """cos(πx) keeps its shape, on the mesh too. `amplitude` takes its eigenvalue and the times."""
    shrink = (2 + np.cos(np.pi / CELLS)) / 3
    eigenvalue = 2 * CELLS**2 * (1 - np.cos(np.pi / CELLS)) / shrink
    nodal = np.cos(np.pi * _X)
    initial = lambda x: np.interp(x[0], _X, nodal)  # noqa: E731
    problem = sd.Problem(sd.interval(cells=CELLS), initial=initial, boundary={"default": sd.Flux()}, **model)
    exact = lambda times, x: np.outer(amplitude(eigenvalue, times), np.cos(np.pi * x[0]))[:, None]  # noqa: E731
    return Known(f"{label} {model}", problem, end, exact)


def ageing(rng):
    """A diffusivity that is a power of time. The amplitude is Kilbas and Saigo's function, as a series."""

    alpha = float(rng.choice([1, rng.uniform(0.3, 1)]))
    power = float(rng.uniform(-0.8 * alpha, 1))
    diffusivity, beta = float(rng.uniform(0.01, 0.08)), alpha + power

    def amplitude(eigenvalue, times):
        ratios = -diffusivity * eigenvalue / poch(beta * np.arange(1, 400) - alpha + 1, alpha)
        return 1 + np.cumprod(np.outer(times**beta, ratios), axis=1).sum(axis=1)

    return _sealed_mode("ageing", amplitude, 1.0, alpha=alpha, diffusivity=f"{diffusivity!r}*t^({power!r})")


def growing(rng):
    """A negative reaction, which amplifies early errors up to e^12 times."""
    alpha, diffusivity = _order(rng), float(10 ** rng.uniform(-6, -3))
    rate = float(rng.uniform(0.5, 12) ** alpha)

    def amplitude(eigenvalue, times):
        return mittag_leffler((rate - diffusivity * eigenvalue) * times**alpha, alpha, 1.0).real

    return _sealed_mode("growing", amplitude, 1.0, alpha=alpha, diffusivity=diffusivity, reaction=-rate)


class Powers(dict):
    """Σ c(x) t^β, as the text of c by β."""

    def __mul__(self, other):
        product = Powers()
        for (a, left), (b, right) in ((mine, theirs) for mine in self.items() for theirs in other.items()):
            product[a + b] = f"{product.get(a + b, 0)} + ({left})*({right})"
        return product

    def __str__(self):
        return "(" + " + ".join(f"({c})*t^{beta!r}" if beta else f"({c})" for beta, c in self.items()) + ")"

    def caputo(self, order):
        terms = (
            f"({c})*gamma({b + 1!r})/gamma({b + 1!r} - {order})*t^({b!r} - {order})"
            for b, c in self.items()
            if b
        )
        return "(" + " + ".join(terms) + ")"


class Ramp:
    """u = size · Σ (a + b x) t^β > 0, with a term in t^α or a rougher one."""

    def __init__(self, rng, alpha, size=1.0):
        powers = [0.0, alpha if alpha < 1 else float(rng.uniform(0.5, 1)), float(rng.uniform(1, 3))]
        self.terms = [
            (beta, size * float(rng.uniform(0.3, 0.8)), size * float(rng.uniform(-0.2, 0.4)))
            for beta in powers
        ]
        self.u = Powers({beta: f"{a!r} + {b!r}*x" for beta, a, b in self.terms})
        self.slope = Powers({beta: repr(b) for beta, _, b in self.terms})

    def __call__(self, times, x):
        return sum(np.outer(times**beta, a + b * x[0]) for beta, a, b in self.terms)


def _mesh(rng):
    return sd.rectangle(cells=10) if rng.random() < 0.25 else sd.interval(cells=CELLS)


def _along_x(domain, velocity):
    return [velocity, 0][: domain.mesh.geometry.dim]


def varying(rng):
    """An order that varies in space and time, and every coefficient varying in time."""
    high = _order(rng)
    ramp, swing, domain = Ramp(rng, high), high * float(rng.uniform(0, 0.4)), _mesh(rng)
    shape = rng.choice(["sin(3*t)^2", "x", "(x + sin(5*t)^2)/2", "(x < 0.5)", "0"])
    order = f"({high!r} - {swing!r}*{shape})"
    capacity = Powers({0.0: "1 + x", 1.0: repr(float(rng.uniform(0, 2)))})
    diffusivity = f"{10 ** rng.uniform(-1.3, 1)}*(1.5 + sin({rng.uniform(0, 20)!r}*t))"
    velocity, reaction = f"0.3*cos({rng.uniform(0, 9)!r}*t)", f"{rng.uniform(-1, 1)!r}*cos(t + x)"
    source = f"{(capacity * ramp.u).caputo(order)} + {velocity}*{ramp.slope} + {reaction}*{ramp.u}"
    problem = sd.Problem(
        domain,
        order,
        capacity=str(capacity),
        diffusivity=diffusivity,
        velocity=_along_x(domain, velocity),
        reaction=reaction,
        source=source,
        initial=ramp.u[0.0],
        boundary={"default": sd.Value(str(ramp.u))},
    )
    return Known(f"α={order} in {domain.mesh.geometry.dim}D", problem, 1.0, lambda *at: ramp(*at)[:, None], 2)


def _reaction(rng):
    """As a format for the unknown."""
    rate = float(10 ** rng.uniform(-0.5, 0.4))
    stiff = float(10 ** rng.uniform(0, 5))
    choices = [
        f"{rate!r}*({{0}} - {{0}}^3)",
        f"{rate!r}*{{0}}*(1 - {{0}})",
        f"-{stiff!r}*{{0}}/(0.3 + {{0}})",
    ]
    return str(
        rng.choice([*choices, f"-{stiff!r}*{{0}}^2", f"-{rate!r}*sqrt({{0}})", f"{rate!r}*sin({{0}})"])
    )


def nonlinear(rng):
    """The source, and some of the capacity, the diffusivity, the velocity and a flux, depend on u."""
    alpha, domain, reaction = _order(rng), _mesh(rng), _reaction(rng)
    ramp = Ramp(rng, alpha)
    u, slope = str(ramp.u), str(ramp.slope)
    binds, swells, steepens = (float(rng.uniform(0, 1) * (rng.random() < 0.5)) for _ in range(3))
    D = float(10 ** rng.uniform(-1, 0.5))
    source = (
        f"{reaction.format('u')} - ({reaction.format(u)}) + {ramp.u.caputo(alpha)}"
        f" + {binds!r}*{(ramp.u * ramp.u).caputo(alpha)}"
        f" + 2*{steepens!r}*{u}*{slope} - 2*{D * swells!r}*{u}*{slope}^2"
    )
    boundary = {"default": sd.Value(u)}
    if rng.random() < 0.5:
        boundary["right"] = sd.Flux(f"{D!r}*(1 + {swells!r}*{u}^2)*{slope} + (1 - {steepens!r})*{u}^2 - u^2")
    problem = sd.Problem(
        domain,
        alpha,
        capacity=f"1 + {binds!r}*u" if binds else 1,
        diffusivity=f"{D!r}*(1 + {swells!r}*u^2)" if swells else D,
        velocity=_along_x(domain, f"{steepens!r}*u" if steepens else 0),
        source=source,
        initial=ramp.u[0.0],
        boundary=boundary,
    )
    label = f"α={alpha:.3g} {reaction} {binds:.2f} {swells:.2f} {steepens:.2f} in {domain.mesh.geometry.dim}D"
    return Known(label, problem, 1.0, lambda *at: ramp(*at)[:, None], 2)


def freundlich(rng):
    """capacity · u = u + k u^n, for a solution that starts at 0."""
    alpha, k, n = _order(rng), float(rng.uniform(0.2, 3)), float(rng.uniform(0.3, 0.9))
    beta = float(alpha / n * rng.uniform(1, 1.5))
    u, bound = Powers({beta: "1 + x"}), Powers({n * beta: f"{k!r}*(1 + x)^{n!r}"})
    problem = sd.Problem(
        sd.interval(cells=CELLS),
        alpha,
        capacity=f"1 + {k!r}*u^({n - 1!r})",
        diffusivity=float(10 ** rng.uniform(-2, 0)),
        source=f"{u.caputo(alpha)} + {bound.caputo(alpha)}",
        boundary={"default": sd.Value(str(u))},
    )
    exact = lambda times, x: np.outer(times**beta, 1 + x[0])[:, None]  # noqa: E731
    return Known(f"α={alpha:.3g} n={n:.2f} β={beta:.2f}", problem, 1.0, exact, 2)


def species(rng):
    """Two or three that react, of sizes up to 1e24 apart. The last one may be immobile."""
    names, domain = "abc"[: rng.integers(2, 4)], _mesh(rng)
    orders, sizes = [_order(rng) for _ in names], (10 ** rng.uniform(-12, 12, len(names))).tolist()
    ramps, stated = [Ramp(rng, *pair) for pair in zip(orders, sizes, strict=True)], {}
    for k, name in enumerate(names):
        rate, other = float(10 ** rng.uniform(-1, 3)), (k + 1) % len(names)
        gain = f"{rate!r}*({0.3 * sizes[k]!r} - {{0}})*{{1}}/{sizes[other]!r} - {rate / sizes[k]!r}*{{0}}^2"
        u, immobile = ramps[k].u, name == names[-1] and rng.random() < 0.5
        exchange = f"{gain.format(name, names[other])} - ({gain.format(u, ramps[other].u)})"
        stated[name] = Species(
            alpha=orders[k],
            diffusivity=0 if immobile else float(10 ** rng.uniform(-2, 1)),
            source=f"{exchange} + {u.caputo(orders[k])}",
            initial=u[0.0],
            boundary=None if immobile else {"default": sd.Value(str(u))},
        )
    exact = lambda *at: np.stack([ramp(*at) for ramp in ramps], axis=1)  # noqa: E731
    label = f"α={np.round(orders, 2)} in {domain.mesh.geometry.dim}D"
    return Known(label, sd.Problem(domain, species=stated), 1.0, exact, 2)


LINEAR = column, varying, column, ageing, column, growing, column, varying
NONLINEAR = nonlinear, species, nonlinear, freundlich, nonlinear
