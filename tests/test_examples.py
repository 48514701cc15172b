"""The shipped examples against answers that share no code with the solver. `-s` shows the distances."""

import math
from pathlib import Path

import cases
import meshio
import mpmath
import numpy as np
import pytest
from launch import subdiffx
from matplotlib.tri import LinearTriInterpolator, Triangulation
from pymittagleffler import mittag_leffler
from scipy import sparse, special
from scipy.sparse.linalg import spsolve

from subdiffx import examples

NAMES = ["aquifer", "chloride", "moving-source", "photobleaching", "tablet"]


def run_example(name, folder):
    """Write an example into an empty folder and solve it. Returns the folder of its results."""
    results = cases.run(folder / examples.write(name, folder)[0])
    assert cases.summary(results)["warnings"] == []
    assert (results / "overview.png").read_bytes().startswith(b"\x89PNG")
    return results


def assert_near(what, found, exact, rtol=0, atol=0):
    """Give one of the two tolerances."""
    distance = np.max(np.abs(np.subtract(found, exact)) / (np.abs(exact) if rtol else 1))
    print(f"{what}: {distance:.1e}{' relative' if rtol else ''}")
    assert distance <= (rtol or atol), what


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def rows_near(series, times):
    return series[[np.abs(series["t"] - time).argmin() for time in times]]


def gauss(end, count):
    nodes, weights = special.roots_legendre(count)
    return end * (nodes + 1) / 2, end * weights / 2


def test_every_example_is_listed_and_documented():
    shipped = sorted(Path(examples.__file__).parent.glob("*.toml"))
    listing = " ".join(subdiffx("example").stdout.split())
    manual = (Path(__file__).parents[1] / "docs" / "examples.md").read_text(encoding="utf-8")
    assert set(NAMES) <= {case.stem for case in shipped}
    for case in shipped:
        first = case.read_text(encoding="utf-8").splitlines()[0]
        assert first.startswith("# ")
        assert case.stem in listing
        assert first[2:] in listing
        assert f"`{case.stem}`" in manual
        assert f"(images/{case.stem}.png)" in manual


def test_moving_source_matches_duhamels_integral(tmp_path):
    alpha, diffusivity, width = 0.7, 0.002, 0.06

    def modes(k, t):
        """Where the source was (as x + iy), and what wave number k keeps of that until t."""
        root, weights = gauss(t**alpha, 300)  # in (t − s)^α, which takes the kernel's singularity away
        s = t - root ** (1 / alpha)
        kernel = mittag_leffler(-diffusivity * np.outer(k**2, root), alpha, alpha).real * weights / alpha
        strength = 100 * 2 * np.pi * width**2 * np.exp(-((k * width) ** 2) / 2)
        return (0.15 + 0.55 * s) * np.exp(4.25j * np.pi * s), strength[:, None] * kernel

    def values(points, t):
        """By a Hankel transform in the whole plane: the rim is too far away to be felt."""
        k, weights = gauss(6 / width, 120)
        path, kept = modes(k, t)
        return [
            k * weights @ (special.j0(np.outer(k, abs(p - path))) * kept).sum(1) / 2 / np.pi for p in points
        ]

    def mass(t):
        """By the Bessel series of the disk, in which only the radial modes have mass."""
        k = special.jn_zeros(0, 32)
        path, kept = modes(k, t)
        return 2 / (k * special.j1(k)) @ (special.j0(np.outer(k, abs(path))) * kept).sum(1)

    series = table(run_example("moving-source", tmp_path) / "series.csv")
    rows = rows_near(series, [0.22, 0.25, 0.5, 0.8, 0.83, 1])
    exact = np.array([values([-0.29, -0.6j], t) for t in rows["t"]])
    found = np.column_stack([rows["inner"], rows["outer"]])
    assert_near("moving-source, probes over their peak", found / exact.max(), exact / exact.max(), atol=5e-3)
    assert_near("moving-source, mass", rows["mass"], [mass(t) for t in rows["t"]], rtol=1e-5)


def test_chloride_matches_its_laplace_transform(tmp_path):
    alpha, diffusivity, depth, year = 0.7, 4e-10, 0.15, 31557600

    def invert(response, t):
        def transform(s):
            surface = 4.8 * (1 / s - 1 / (s + 1 / (2 * year)))
            return surface * response(mpmath.sqrt(s**alpha / diffusivity))

        return float(mpmath.invertlaplace(transform, t, method="talbot"))

    def content(x, t):
        return 0.2 + invert(lambda q: mpmath.cosh(q * (depth - x)) / mpmath.cosh(q * depth), t)

    results = run_example("chloride", tmp_path)
    series = table(results / "series.csv")
    assert series["t"][-1] == pytest.approx(50 * year)
    rows = rows_near(series, year * np.array([1, 5, 20, 50]))
    covers = [[content(x, t) for t in rows["t"]] for x in (0.04, 0.07)]
    assert_near("chloride, probes", [rows["cover_40mm"], rows["cover_70mm"]], covers, atol=1e-4)
    uptake = [invert(lambda q: mpmath.tanh(q * depth) / q, t) for t in rows["t"]]
    flux = [invert(lambda q: diffusivity * q * mpmath.tanh(q * depth), t) for t in rows["t"]]
    found = [rows["mass"] - 0.2 * depth, rows["inflow_left"], rows["flux_left"]]
    assert_near("chloride, uptake and flux", found, [uptake, uptake, flux], rtol=5e-4)
    profiles = table(results / "profiles.csv")
    last = profiles[profiles["t"] == series["t"][-1]][::20]
    assert (last["x"][0], last["x"][-1]) == (0, depth)
    assert_near("chloride, last profile", last["u"], [content(x, 50 * year) for x in last["x"]], atol=1e-4)
    assert (results / "profiles.png").read_bytes().startswith(b"\x89PNG")


def test_photobleaching_matches_its_bessel_series(tmp_path):
    alpha, diffusivity, radius, focus, variance = 0.6, 1.5, 10, 3, 3**2 / 4
    r, weights = gauss(radius, 200)

    def ring(m):
        """The bleached share times cos mθ, integrated over θ."""
        near = np.exp(-((r - focus) ** 2) / (2 * variance))
        return 0.9 * 2 * np.pi * near * special.ive(m, r * focus / variance)

    bleached = ring(0) @ (r * weights)

    def exact(x, times):
        """On the x axis, where J_m(k x) includes the factor cos mθ."""
        u = np.full(len(times), 1 - bleached / (np.pi * radius**2))
        for m in range(24):
            k = special.jnp_zeros(m, 30) / radius
            norm = np.pi / (2 if m else 1) * (radius**2 - (m / k) ** 2) * special.jv(m, k * radius) ** 2
            share = special.jv(m, np.outer(k, r)) @ (ring(m) * r * weights) / norm
            decay = mittag_leffler(-diffusivity * np.outer(times**alpha, k**2), alpha, 1).real
            u -= decay @ (share * special.jv(m, k * x))
        return u

    series = table(run_example("photobleaching", tmp_path) / "series.csv")
    rows = rows_near(series, [0.1, 0.5, 2, 5, 20])
    for name, x in {"spot": 3, "beside": -1, "far": -8}.items():
        assert_near(f"photobleaching, {name}", rows[name], exact(x, rows["t"]), atol=2e-5)
    assert_near("photobleaching, drift of the mass", series["mass"], series["mass"][0], rtol=1e-10)
    assert series["mass"][0] == pytest.approx(np.pi * radius**2 - bleached, rel=1e-6)


def test_tablet_matches_its_laplace_transform(tmp_path):
    alpha, diffusivity, transfer, radius = 0.9, 2, 0.2, 4

    def exact(t):
        def invert(response):
            def transform(s):
                q = mpmath.sqrt(s**alpha / diffusivity)
                uptake = diffusivity * q * mpmath.besseli(1, q * radius)
                depletion = transfer / (transfer * mpmath.besseli(0, q * radius) + uptake)
                return response(s, -2 * mpmath.pi * radius * uptake) * depletion / s

            return float(mpmath.invertlaplace(transform, t, method="talbot"))

        inflow = invert(lambda s, flux: flux / s**alpha)
        return [
            np.pi * radius**2 + inflow,
            1 - invert(lambda s, flux: 1),
            invert(lambda s, flux: flux),
            inflow,
        ]

    rows = rows_near(table(run_example("tablet", tmp_path) / "series.csv"), [4.8, 24, 96])
    found = [[row[name] for name in ("mass", "centre", "flux_outer", "inflow_outer")] for row in rows]
    assert_near("tablet, all series", found, [exact(t) for t in rows["t"]], rtol=1e-5)


class Aquifer:
    """Linear elements on the example's mesh, written out by hand and solved in the Laplace domain."""

    def __init__(self, path):
        self.mesh = meshio.read(path)
        self.xy = self.mesh.points[:, :2]
        self.masses = {name: self.mass(name, "triangle") for name in ("sand", "gravel", "clay")}
        self.river = 5 * self.mass("river", "line")
        self.M = sum(self.masses.values())
        self.K = self.river + sum(
            D * self.stiffness(name) for name, D in {"sand": 20, "gravel": 200, "clay": 0.1}.items()
        )
        self.fixed = np.isin(np.arange(len(self.xy)), self.group("landfill", "line")[0])

    def group(self, name, kind):
        """The cells of a group, the edges from their first vertices, and their sizes."""
        cells = self.mesh.cells_dict[kind][self.mesh.cell_sets_dict[name][kind]]
        edges = self.xy[cells[:, 1:]] - self.xy[cells[:, :1]]
        return cells, edges, np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / edges.shape[1]

    def assemble(self, cells, blocks):
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        return sparse.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(len(self.xy),) * 2)

    def mass(self, name, kind):
        cells, _, sizes = self.group(name, kind)
        n = cells.shape[1]
        return self.assemble(cells, sizes[:, None, None] * (1 + np.eye(n)) / (n * (n + 1)))

    def stiffness(self, name):
        cells, edges, sizes = self.group(name, "triangle")
        gradients = np.linalg.inv(edges) @ [[-1, 1, 0], [-1, 0, 1]]
        return self.assemble(cells, sizes[:, None, None] * gradients.swapaxes(1, 2) @ gradients)

    def transforms(self, s):
        """Of the field, and of the fluxes through the landfill and the river."""
        A, free = s**0.75 * self.M + self.K, ~self.fixed
        u = np.where(self.fixed, 100 * (1 / s - 1 / (s + 0.5)), 0j)
        u[free] = spsolve(A[free][:, free].tocsc(), -(A @ u)[free])
        return np.append(u, [(A @ u)[self.fixed].sum(), -(self.river @ u).sum()])

    def series(self, t, count=16):
        """By the trapezoidal rule on a parabola around the negative axis."""
        step, size = 3 / count, math.pi * count / (12 * t)
        z = 1 + 1j * step * (np.arange(count) + 0.5)
        s, weights = size * z**2, 2 * step * size * z / np.pi
        *u, landfill, river = (
            weights * np.exp(s * t) @ np.array([self.transforms(point) for point in s])
        ).real
        well = LinearTriInterpolator(Triangulation(*self.xy.T, self.mesh.cells_dict["triangle"]), u)(38, -17)
        means = {f"mean_{name}": (M @ u).sum() / M.sum() for name, M in self.masses.items()}
        return {
            "mass": (self.M @ u).sum(),
            "well": well,
            "flux_landfill": landfill,
            "flux_river": river,
        } | means


def test_aquifer_matches_a_second_solver_and_balances(tmp_path):
    series = table(run_example("aquifer", tmp_path) / "series.csv")
    reference = Aquifer(tmp_path / "aquifer.msh")
    rows = rows_near(series, [1, 10, 50])
    expected = [reference.series(t) for t in rows["t"]]
    for name in expected[0]:
        size = np.abs(series[name][1:]).max()
        assert_near(f"aquifer, {name}", rows[name] / size, [row[name] / size for row in expected], atol=1e-6)
    inflow, size = series["inflow_landfill"] + series["inflow_river"], series["mass"].max()
    assert_near("aquifer, balance", series["mass"] / size, inflow / size, atol=1e-9)
