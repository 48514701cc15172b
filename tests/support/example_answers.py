"""Answers to the shipped examples, by methods that share no code with the solver."""

import math

import exact
import meshio
import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation
from pymittagleffler import mittag_leffler
from scipy import integrate, sparse, special
from scipy.sparse.linalg import spsolve

YEAR = 31557600


def gauss(end, count):
    nodes, weights = special.roots_legendre(count)
    return end * (nodes + 1) / 2, end * weights / 2


class MovingSource:
    """Duhamel's integral of Mittag-Leffler functions."""

    alpha, diffusivity, width = 0.7, 0.002, 0.06

    def modes(self, k, t):
        """Where the source was (as x + iy), and what wave number k keeps of that until t."""
        alpha = self.alpha
        root, weights = gauss(t**alpha, 300)  # in (t − s)^α, which takes the kernel's singularity away
        s = t - root ** (1 / alpha)
        kernel = mittag_leffler(-self.diffusivity * np.outer(k**2, root), alpha, alpha).real * weights / alpha
        strength = 100 * 2 * np.pi * self.width**2 * np.exp(-((k * self.width) ** 2) / 2)
        return (0.15 + 0.55 * s) * np.exp(4.25j * np.pi * s), strength[:, None] * kernel

    def values(self, points, t):
        """By a Hankel transform in the whole plane: the rim is too far away to be felt."""
        k, weights = gauss(6 / self.width, 120)
        path, kept = self.modes(k, t)
        return [
            k * weights @ (special.j0(np.outer(k, abs(p - path))) * kept).sum(1) / 2 / np.pi for p in points
        ]

    def mass(self, t):
        """By the Bessel series of the disk, in which only the radial modes have mass."""
        k = special.jn_zeros(0, 32)
        path, kept = self.modes(k, t)
        return 2 / (k * special.j1(k)) @ (special.j0(np.outer(k, abs(path))) * kept).sum(1)


class Chloride:
    """The Laplace transform in closed form."""

    def __init__(self, alpha=0.7, diffusivity=4e-10, surface=5):
        self.alpha, self.length = alpha, math.sqrt(diffusivity)
        self.rise = [exact.Term(surface - 0.2), exact.Term(0.2 - surface, rate=-1 / (2 * YEAR))]

    def content(self, x, times):
        return 0.2 + exact.series(
            self.alpha, lambda q: exact.cosh_ratio(q / self.length, 0.15 - x, 0.15), self.rise, times
        )

    def uptake(self, times):
        return exact.series(
            self.alpha, lambda q: np.tanh(0.15 * q / self.length) * self.length / q, self.rise, times
        )


def released(times, alpha, diffusivity, transfer, radius=4):
    """The percentage that has left a coated ball, from its Laplace transform."""

    def share(z):
        q = np.sqrt(z**alpha / diffusivity)
        conductance = diffusivity * (q / np.tanh(q * radius) - 1 / radius)
        return 3 / radius / z**alpha / (1 / conductance + 1 / transfer)

    return 100 * exact.response(share, exact.STEP, times)[:, 0]


class Photobleaching:
    """The Bessel series of the sealed disk."""

    alpha, diffusivity, radius, focus, variance = 0.6, 1.5, 10, 3, 3**2 / 4

    def __init__(self):
        self.r, self.weights = gauss(self.radius, 200)
        self.mass = np.pi * self.radius**2 - self.ring(0) @ (self.r * self.weights)

    def ring(self, m):
        """The bleached share times cos mθ, integrated over θ."""
        near = np.exp(-((self.r - self.focus) ** 2) / (2 * self.variance))
        return 0.9 * 2 * np.pi * near * special.ive(m, self.r * self.focus / self.variance)

    def mean(self, x, times, within=1e-9):
        """Over a disk around (x, 0), on which a mode's mean is its value at the centre times 2 J₁(ka)/ka."""
        radius = self.radius
        u = np.full(len(times), self.mass / (np.pi * radius**2))
        for m in range(24):
            k = special.jnp_zeros(m, 30) / radius
            norm = np.pi / (2 if m else 1) * (radius**2 - (m / k) ** 2) * special.jv(m, k * radius) ** 2
            share = special.jv(m, np.outer(k, self.r)) @ (self.ring(m) * self.r * self.weights) / norm
            decay = mittag_leffler(-self.diffusivity * np.outer(times**self.alpha, k**2), self.alpha, 1).real
            u -= decay @ (share * special.jv(m, k * x) * 2 * special.j1(k * within) / (k * within))
        return u


def tracer(x, t):
    """At (x, 0) in the whole plane, after the injection.

    The transform is that of the classical, Gaussian plume, taken at z + 0.15 z^0.6 in place of z.
    It is inverted on a vertical line, with Euler's summation.
    """
    age, weights = gauss(500, 1500)  # the time spent moving
    along, across = 4 + 2 * age, 4 + 0.4 * age
    plume = 1000 * np.exp(-((x - 0.5 * age) ** 2) / (2 * along)) / (2 * np.pi * np.sqrt(along * across))

    def step(t):
        z = (11 + 1j * np.pi * np.arange(60)) / t
        terms = (np.exp(-np.outer(z + 0.15 * z**0.6, age)) @ (plume * weights) / z).real * (-1) ** np.arange(
            60
        )
        sums = np.cumsum(terms) - terms[0] / 2
        return np.exp(11) / t * sums[-16:] @ special.binom(15, np.arange(16)) / 2**15

    return (step(t) - step(t - 2)) / 2


class Binding:
    """In a deep wall, u depends on η = x / √(∫D dt) alone, and solves u″ + η w′(u) u′ / 2 = 0."""

    def __init__(self):
        def slopes(eta, y):
            u, slope = y[:2]
            stored = 0.1 + 1.2 / (1 + 0.2 * u) ** 2
            return np.array([slope, -eta * stored * slope / 2, 0.1 * u, 1.2 * u / (1 + 0.2 * u)])

        eta = np.linspace(0, 15, 300)
        guess = np.outer([19, -10, 0, 0], np.exp(-eta / 2))
        found = integrate.solve_bvp(
            slopes, lambda a, b: [a[0] - 19, b[0], a[2], a[3]], eta, guess, tol=1e-8, max_nodes=100_000
        )
        assert found.success
        self._profile = found.sol

    def _length(self, t):
        age = 28 * 86400
        return np.sqrt(1.5e-12 * age / 0.65 * ((1 + t / age) ** 0.65 - 1))

    def free(self, x, t):
        return self._profile(np.minimum(x / self._length(t), 15))[0]

    def totals(self, t):
        """Of the free and the bound chloride."""
        return np.outer(self._profile(15)[2:], self._length(t))


def turing(end, steps, size=48, alpha=0.9, length=24):
    """The points, and the activator there at each step: Fourier modes, and the product trapezoidal rule."""
    x, y = np.meshgrid(*[np.arange(size) * 2 * np.pi / size] * 2, indexing="ij")
    ripple = np.cos(2 * x + y) + np.sin(x - 2 * y + 1) + np.cos(x + 2 * y + 2) + np.sin(x)
    waves = np.fft.fftfreq(size, length / size)[:, None] ** 2 + np.fft.rfftfreq(size, length / size) ** 2
    rates = 4 * np.pi**2 * np.multiply.outer([1, 20], waves)

    def reactions(modes):
        u, v = np.fft.irfft2(modes)
        return np.fft.rfft2([0.1 - u + u * u * v, 0.9 - u * u * v])

    k, own = np.arange(steps + 1.0), (end / steps) ** alpha / special.gamma(alpha + 2)
    inner = np.diff(k ** (alpha + 1), 2)[::-1].copy()
    first = now = before = np.fft.rfft2([1 + 0.05 * ripple, np.full_like(x, 0.9)])
    slopes, fields = np.zeros((steps + 1, first.size), complex), [1 + 0.05 * ripple]
    slopes[0] = (reactions(first) - rates * first).ravel()
    for n in range(1, steps + 1):
        past = ((n - 1) ** (alpha + 1) - (n - 1 - alpha) * n**alpha) * slopes[0]
        past += (inner[steps - n :] @ slopes[1:n].view(float)).view(complex)
        known, (now, before) = first + own * past.reshape(first.shape), (2 * now - before, now)
        for _ in range(8):
            now = (known + own * reactions(now)) / (1 + own * rates)
        slopes[n] = ((now - known) / own).ravel()
        fields.append(np.fft.irfft2(now[0]))
    return np.column_stack([x.ravel(), y.ravel()]) * length / (2 * np.pi), np.reshape(fields, (steps + 1, -1))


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
