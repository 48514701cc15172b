"""Seeded problems that are hard in space, with their exact answers: layers, corners, small sources, fronts.

Each family takes a random generator and a `mesh(shape, size, **arguments)` that builds its domain.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import basix.ufl
import exact
import numpy as np
import ufl
from dolfinx import mesh as dmesh
from scipy import interpolate, special

import subdiffx as sd
from subdiffx.forms.quadrature import Rule


@dataclass
class Known:
    """`fields` and `series` hold functions of (x, t) and of t."""

    problem: sd.Problem
    times: list
    fields: dict[str, Callable]
    series: dict[str, Callable] = field(default_factory=dict)
    observed: dict = field(default_factory=dict)

    def solved(self, method=None, tolerance=1e-6):
        with warnings.catch_warnings(action="ignore", category=sd.AccuracyWarning):
            grid = sd.TimeGrid(self.times[-1], tolerance=tolerance)
            return sd.solve(self.problem, grid, method, frames=self.times, **self.observed)

    def errors(self, solution):
        """Of each field in L² and of each series, relative to its largest size at the times."""
        found = {}
        for name, wanted in self.fields.items():
            gaps, norms = np.transpose([distance(solution.field(t, name), wanted, t) for t in self.times])
            found[name] = gaps.max() / norms.max()
        rows = np.searchsorted(solution.series["t"], np.multiply(self.times, 1 - 1e-11))
        for name, wanted in self.series.items():
            values = np.array([wanted(t) for t in self.times], dtype=float).ravel()
            found[name] = abs(solution.series[name][rows] - values).max() / abs(values).max()
        return found


def distance(u, wanted, t):
    """The L² norms of the error and of the exact field."""
    mesh = u.function_space.mesh
    tdim, radial = mesh.topology.dim, getattr(wanted, "radial", 0)
    cells = np.arange(mesh.topology.index_map(tdim).size_local, dtype=np.int32)
    degree = {1: 99, 2: 20 if cells.size < 3000 else 10, 3: 8}[tdim]
    squares = np.zeros(2)
    for patch in Rule.on_cells(u.function_space, cells, degree, radial).patches():
        values = wanted(patch.x, t)
        squares += [
            (part**2 * patch.weights).sum() for part in (patch.interpolated(u.x.array) - values, values)
        ]
    return np.sqrt(mesh.comm.allreduce(squares))


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def order(rng):
    return 1.0 if rng.random() < 0.25 else round(rng.uniform(0.1, 1), 3)


def frames(rng):
    return sorted({1.0, *(round(spread(rng, 0.03, 1), 3) for _ in range(rng.integers(3)))})


def inverse(alpha, D, transfer, t):
    """The step response of a function of q = √(zᵅ/D)."""
    return exact.response(lambda z: transfer(np.sqrt(z**alpha / D)), exact.STEP, t)[0]


def tabulated(alpha, D, transfer, depth, places, radial=0):
    """A field that depends on depth(x) alone, as a spline through its values at the `places`."""
    splines = {}

    def values(x, t):
        if t not in splines:
            splines[t] = interpolate.CubicSpline(places, inverse(alpha, D, lambda q: transfer(q, places), t))
        return splines[t](depth(x))

    values.radial = radial
    return values


_DEPTHS = np.append(0, np.geomspace(1e-6, 1 - 1e-9, 1500))


def _uptake(power):
    """For a slab, a cylinder or a sphere of radius 1: u at a depth, the wall's area, and the slope there."""
    return [
        (lambda q, s: exact.cosh_ratio(q, 1 - s), 1, np.tanh),
        (lambda q, s: exact.bessel_ratio(q, 1 - s), 2 * np.pi, lambda q: exact.bessel_ratio(q, 1, 1)),
        (lambda q, s: exact.sinh_ratio(q, 1 - s) / (1 - s), 4 * np.pi, lambda q: 1 / np.tanh(q) - 1 / q),
    ][power]


def _wall(rng, domain, wall, power, thinnest, depth, radial=0):
    """A body fills through one wall, or empties."""
    alpha, layer, full = order(rng), spread(rng, thinnest, 0.5), rng.random() < 0.4
    (inside, area, slope), D, sign = _uptake(power), layer**2, -1 if full else 1
    boundary = {wall: sd.Value(float(not full)), "default": sd.Flux(0)}
    gdim, probe = domain.mesh.geometry.dim, min(rng.uniform(0.1, 2) * layer, 0.9)
    field = tabulated(alpha, D, lambda q, s: full + sign * inside(q, s), depth, _DEPTHS, radial)
    series = {
        "mass": lambda t: area * inverse(alpha, D, lambda q: full / (power + 1) + sign * slope(q) / q, t),
        f"flux_{wall}": lambda t: area * inverse(alpha, D, lambda q: sign * D * q * slope(q), t),
        "p": lambda t: inverse(alpha, D, lambda q: full + sign * inside(q, probe), t),
    }
    at = [1 - probe, *[0.37 * (wall == "right")] * (gdim - 1)]
    problem = sd.Problem(domain, alpha, diffusivity=D, initial=float(full), boundary=boundary)
    return Known(problem, frames(rng), {"u": field}, series, {"probes": {"p": at}, "fluxes": [wall]})


def wall_of_a_line(rng, mesh):
    power = int(rng.integers(3))
    domain = mesh(sd.interval, coordinates=["cartesian", "cylindrical", "spherical"][power])
    return _wall(rng, domain, "right", power, 1e-3, lambda x: 1 - x[0], power)


def wall_of_a_square(rng, mesh):
    return _wall(rng, mesh(sd.rectangle), "right", 0, 0.01, lambda x: 1 - x[0])


def wall_of_a_disk(rng, mesh):
    return _wall(rng, mesh(sd.disk, radius=1), "outer", 1, 0.03, lambda x: 1 - np.hypot(x[0], x[1]))


def wall_of_a_ball(rng, mesh):
    return _wall(rng, mesh(sd.ball, radius=1), "outer", 2, 0.3, lambda x: 1 - np.linalg.norm(x, axis=0))


def wall_of_a_box(rng, mesh):
    return _wall(rng, mesh(sd.box), "right", 0, 0.1, lambda x: 1 - x[0])


def fan(angle, layers=2, tolerance=None, comm=MPI.COMM_WORLD):
    """A polygon that spans an angle about the origin, from six triangles divided into `layers`."""
    turns = angle * np.arange(7) / 6
    rim, names, cells = np.column_stack([np.cos(turns), np.sin(turns)]), {}, []
    for k in range(6):
        for i, j in ((a, b) for a in range(layers) for b in range(layers - a)):
            shapes = [[(i, j), (i + 1, j), (i, j + 1)], [(i + 1, j), (i + 1, j + 1), (i, j + 1)]]
            for shape in shapes[: 1 + (i + j + 1 < layers)]:
                corners = (tuple(((a * rim[k] + b * rim[k + 1]) / layers).round(13) + 0) for a, b in shape)
                cells.append([names.setdefault(corner, len(names)) for corner in corners])
    own = slice(None if comm.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    mesh = dmesh.create_mesh(comm, np.array(cells)[own], element, np.array(list(names))[own])
    return sd.Domain(mesh, tolerance=tolerance)


def _growing(rng, domain, text, steady, probe, **data):
    """(1 + tᵅ) times a solution of the steady problem."""
    alpha = order(rng)
    source, value = f"gamma(1 + alpha)*({text})", sd.Value(f"(1 + t^alpha)*({text})")
    problem = sd.Problem(domain, alpha, initial=text, source=source, boundary={"default": value}, **data)

    def field(x, t):
        return (1 + t**alpha) * steady(x)

    return Known(problem, [1.0], {"u": field}, {"p": lambda t: field(probe, t)}, {"probes": {"p": probe}})


def corner(rng, mesh):
    """A notch, up to nearly a crack."""
    angle = rng.uniform(1.1, 1.98) * np.pi
    power, c, s = np.pi / angle, np.cos(angle / 2), np.sin(angle / 2)
    text = f"(x^2 + y^2)^({power}/2)*cos({power}*atan2(y*{c} - x*{s}, x*{c} + y*{s}))"

    def steady(x):
        return (((x[0] + 1j * x[1]) * (c - 1j * s)) ** power).real

    probe = [spread(rng, 0.02, 0.7) * k for k in (np.cos(0.4 * angle), np.sin(0.4 * angle))]
    return _growing(rng, mesh(fan, angle=angle), text, steady, probe)


def chessboard(rng, mesh):
    """Four quadrants of two materials."""
    power = rng.uniform(0.3, 0.9)
    ratio, (a, b) = np.tan(power * np.pi / 4), rng.uniform(0.3, 0.7, 2)
    X, Y = f"(x - {a})", f"(y - {b})"
    turn = f"{power}*(atan2(abs({Y}), abs({X})) - pi/4)"
    sides = f"where({Y} > 0, 1, -1)*where({X}*{Y} > 0, {ratio}*cos({turn}), sin({turn}))"

    def steady(x):
        X, Y = x[0] - a, x[1] - b
        turn = power * (np.arctan2(abs(Y), abs(X)) - np.pi / 4)
        return np.hypot(X, Y) ** power * np.sign(Y) * np.where(X * Y > 0, ratio * np.cos(turn), np.sin(turn))

    D = f"where({X} > 0, where({Y} > 0, {ratio**-2}, 1), where({Y} > 0, 1, {ratio**-2}))"
    text = f"({X}^2 + {Y}^2)^({power}/2)*{sides}"
    return _growing(rng, mesh(sd.rectangle), text, steady, [a + 0.11, b + 0.07], diffusivity=D)


def inclusion(rng, mesh):
    """A round grain of another material, in an even gradient."""
    radius, D, (a, b) = spread(rng, 0.01, 0.25), spread(rng, 0.01, 100), rng.uniform(0.35, 0.55, 2)
    pull, square = (1 - D) / (1 + D), f"((x - {a})^2 + (y - {b})^2)"

    def steady(x):
        return (x[0] - a) * (1 + pull * radius**2 / np.maximum((x[0] - a) ** 2 + (x[1] - b) ** 2, radius**2))

    text = f"(x - {a})*(1 + {pull}*{radius}^2/max({square}, {radius}^2))"
    diffusivity = f"where({square} < {radius}^2, {D}, 1)"
    return _growing(rng, mesh(sd.rectangle), text, steady, [a + 1.5 * radius, b], diffusivity=diffusivity)


def _heater(rng, domain, smallest):
    """A small source in a body so wide that its walls play no part."""
    gdim = domain.mesh.geometry.dim
    alpha, reach, centre = order(rng), spread(rng, 0.01, 0.025), rng.uniform(0.45, 0.55, gdim)
    radius, D = spread(rng, smallest, 0.05), reach**2

    def response(q, r):
        near, far = q * np.minimum(r, radius), q * np.maximum(r, radius)
        if gdim == 1:
            within = 1 - (np.exp(near - far) + np.exp(-near - far)) / 2
            beyond = (np.exp(near - far) - np.exp(-near - far)) / 2
        else:
            decay = q * radius * np.exp(near.real - far)
            within = 1 - decay * special.kve(1, far) * special.ive(0, near)
            beyond = decay * special.ive(1, near) * special.kve(0, far)
        return np.where(r < radius, within, beyond) / (D * q**2)

    def away(x):
        return np.sqrt(sum((x[k] - centre[k]) ** 2 for k in range(gdim)))

    places = np.union1d(np.linspace(0, 2 * radius, 1001), np.geomspace(2.001 * radius, 1, 1000))
    square = " + ".join(f"({axis} - {at})^2" for axis, at in zip("xy", centre, strict=False))
    boundary, probe = {"default": sd.Flux(0)}, rng.uniform(0, radius + reach)
    problem = sd.Problem(domain, alpha, diffusivity=D, source=f"{square} < {radius}^2", boundary=boundary)
    volume = 2 * radius if gdim == 1 else np.pi * radius**2
    series = {
        "mass": lambda t: volume * t**alpha / special.gamma(1 + alpha),
        "p": lambda t: inverse(alpha, D, lambda q: response(q, probe), t),
    }
    probes = {"p": [centre[0] + probe, *centre[1:]]}
    return Known(
        problem, frames(rng), {"u": tabulated(alpha, D, response, away, places)}, series, {"probes": probes}
    )


def heater_in_a_line(rng, mesh):
    return _heater(rng, mesh(sd.interval), 1e-4)


def heater_in_a_square(rng, mesh):
    return _heater(rng, mesh(sd.rectangle), 2e-3)


def _front(rng, domain, sharpest):
    """A step that a flow carries along, at α = 1."""
    gdim, turn = domain.mesh.geometry.dim, rng.uniform(0.1, 0.7)
    c, s = (1.0, 0.0) if gdim == 1 else (np.cos(turn), np.sin(turn))
    D, along = spread(rng, sharpest, 0.2) ** 2 / 4, "x" if gdim == 1 else f"{c}*x + {s}*y"
    text = f"erfc(({along} - 0.2 - 0.5*t)/sqrt(4*{D}*(t + 1)))/2"

    def field(x, t):
        return special.erfc((c * x[0] + s * x[1] - 0.2 - 0.5 * t) / np.sqrt(4 * D * (t + 1))) / 2

    data = {"initial": f"erfc(({along} - 0.2)/sqrt(4*{D}))/2", "boundary": {"default": sd.Value(text)}}
    problem = sd.Problem(domain, 1, diffusivity=D, velocity=[0.5 * c, 0.5 * s][:gdim], **data)
    probe = [0.68 * c, 0.68 * s]
    return Known(
        problem, frames(rng), {"u": field}, {"p": lambda t: field(probe, t)}, {"probes": {"p": probe[:gdim]}}
    )


def front_in_a_line(rng, mesh):
    return _front(rng, mesh(sd.interval), 0.01)


def front_in_a_square(rng, mesh):
    return _front(rng, mesh(sd.rectangle), 0.08)


def invasion(rng, mesh):
    """Fisher's equation has a travelling wave in closed form."""
    width, rate = spread(rng, 0.005, 0.05), rng.uniform(2, 8)

    def field(x, t):
        return special.expit(-((x[0] - 0.3) / width - 5 * rate * t / 6)) ** 2

    text = f"(1 + exp(min((x - 0.3)/{width} - 5*{rate}*t/6, 200)))^-2"
    data = {"initial": text.replace("*t/", "*0/"), "boundary": {"default": sd.Value(text)}}
    problem = sd.Problem(
        mesh(sd.interval), 1, diffusivity=rate * width**2 / 6, source=f"{rate}*u*(1 - u)", **data
    )
    probe = [0.3 + width * rate / 2]
    return Known(
        problem, frames(rng), {"u": field}, {"p": lambda t: field(probe, t)}, {"probes": {"p": probe}}
    )


def product(rng, mesh):
    """One species enters and decays within a thin layer, and leaves a trace of another."""
    alpha, D, rate, share = order(rng), spread(rng, 0.01, 0.3) ** 2, spread(rng, 1, 1e3), spread(rng, 1e-8, 1)
    inlet, shut = {"right": sd.Value(1), "default": sd.Flux(0)}, {"right": sd.Value(0), "default": sd.Flux(0)}
    species = {
        "a": sd.Species(reaction=rate, boundary=inlet),
        "b": sd.Species(source=f"{share * rate}*a", boundary=shut),
    }

    def first(q, s):
        return exact.cosh_ratio(np.sqrt(q**2 + rate / D), 1 - s)

    profiles = {"a": first, "b": lambda q, s: share * (exact.cosh_ratio(q, 1 - s) - first(q, s))}
    fields = {name: tabulated(alpha, D, u, lambda x: 1 - x[0], _DEPTHS) for name, u in profiles.items()}
    return Known(sd.Problem(mesh(sd.interval), alpha, diffusivity=D, species=species), frames(rng), fields)


# Each with the range of its tolerances, and of the divisions of an even mesh.
FAMILIES = [
    (wall_of_a_line, (1e-7, 1e-2), (4, 1000)),
    (corner, (1e-5, 1e-2), (1, 16)),
    (heater_in_a_line, (1e-6, 1e-2), (8, 1000)),
    (front_in_a_line, (1e-5, 1e-2), (4, 200)),
    (wall_of_a_disk, (1e-4, 3e-2), (2, 24)),
    (heater_in_a_square, (1e-4, 3e-2), (8, 80)),
    (product, (1e-5, 1e-2), (4, 300)),
    (wall_of_a_square, (1e-4, 3e-2), (3, 48)),
    (chessboard, (1e-4, 1e-2), (3, 32)),
    (invasion, (1e-5, 1e-2), (8, 300)),
    (inclusion, (1e-3, 1e-2), (3, 32)),
    (wall_of_a_line, (1e-5, 1e-1), (4, 100)),
    (wall_of_a_ball, (3e-3, 3e-2), (1, 4)),
    (front_in_a_square, (1e-3, 3e-2), (3, 14)),
    (wall_of_a_box, (1e-2, 5e-2), (2, 6)),
]


def with_tolerance(seed):
    """A problem, its tolerance in space, and a method that names a degree in a quarter of the cases."""
    rng, (family, tolerances, _) = np.random.default_rng([14, seed]), FAMILIES[seed % len(FAMILIES)]
    tolerance, method = spread(rng, *tolerances), None
    if rng.random() < 0.25:
        method = sd.Method(degree=int(rng.integers(1, 3)))
        tolerance = max(tolerance, np.sqrt(np.prod(tolerances)) * (3 if method.degree == 1 else 1))
    return family(rng, lambda shape, **given: shape(**given, tolerance=tolerance)), tolerance, method


def on_even_mesh(seed, finer=1.0):
    """A problem on an even mesh of any fineness, and a method. `finer` multiplies the divisions."""
    rng, (family, _, divisions) = np.random.default_rng([41, seed]), FAMILIES[seed % len(FAMILIES)]
    degree, count = int(rng.choice([1, 1, 2, 3])), round(spread(rng, *divisions) * finer)

    def mesh(shape, **given):
        size = {"size": 1 / count, "order": degree} if "radius" in given else {"cells": count}
        return shape(**given, **({"layers": count} if shape is fan else size))

    return family(rng, mesh), sd.Method(degree=degree)
