"""Layered slabs, cylinders and spheres between reservoirs, solved exactly in the Laplace domain.

It imports nothing of subdiffx, and has no mesh. With the storage s(z) = Σ capacity · φ(z + decay), each
layer has D ∇²û = (s + reaction) û − s · initial/(z + decay). So û is a constant plus two exponentials or
Bessel functions, whose factors follow from the conditions at the interfaces and at the ends.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.special import erfc, ive, kve

_POINTS = 240  # on Bromwich's line


def power(order, tempering=0.0):
    return lambda z: (z + tempering) ** order - tempering**order


def distributed(low, high):
    return lambda z: (z**high - z**low) / ((high - low) * np.log(z))


def stores(kind, rate, spread=None):
    def share(q):
        if kind == "lognormal":
            x, weights = np.polynomial.legendre.leggauss(300)
            weights = weights * np.exp(-((9 * x) ** 2) / 2)
            return 1 / (1 + np.outer(q**2, np.exp(-spread * 9 * x))) @ weights / weights.sum()
        return {
            "first-order": lambda: 1 / (1 + q**2),
            "slabs": lambda: np.tanh(q) / q,
            "cylinders": lambda: 2 * ive(1, q) / (q * ive(0, q)),
            "spheres": lambda: 3 * (q / np.tanh(q) - 1) / q**2,
        }[kind]()

    return lambda z: z * share(np.sqrt(z / rate))


@dataclass
class Layer:
    """`capacities` has one for each of the body's symbols. `film` is the transfer to the next layer."""

    start: float
    stop: float
    diffusivity: float
    capacities: list
    partition: float = 1.0
    initial: float = 0.0
    reaction: float = 0.0
    film: float | None = None


@dataclass
class End:
    """A given `flux`. Or else a `value` or the level of a `reservoir`, behind a `transfer` if there is one.

    The flux or the value is switched `off` at that time.
    """

    value: float = 0.0
    flux: float | None = None
    transfer: float | None = None
    reservoir: str | None = None
    off: float = np.inf


@dataclass
class Tank:
    """`samples` has the volume that is drawn at each time."""

    volume: float
    initial: float = 0.0
    rate: float = 0.0
    flow: float = 0.0
    feed: float = 0.0
    samples: dict = field(default_factory=dict)


@dataclass
class Body:
    """`dimension` is 1 for a slab, 2 for a cylinder and 3 for a sphere. The first symbol is the model's own.

    `ends` has "left" and "right", but for a centre and for an end at infinity.
    """

    dimension: int
    symbols: list
    layers: list
    ends: dict
    tanks: dict = field(default_factory=dict)
    probes: dict = field(default_factory=dict)
    decay: float = 0.0

    def series(self, times):
        """The columns at these times. A switch or a sample adds a response that starts at its time."""
        causes = [(0.0, None, 1.0)] + [(end.off, side, -1.0) for side, end in self.ends.items()]
        drawn = []

        def row(t):
            parts = [(size, self._inverted(t - start, cause)) for start, cause, size in causes if start < t]
            found = {name: sum(size * part[name] for size, part in parts) for name in parts[0][1]}
            for time, name, amount in drawn:
                found[f"{name}_withdrawn"] += amount * (time < t)
            return found

        samples = [
            (t, name, volume) for name, tank in self.tanks.items() for t, volume in tank.samples.items()
        ]
        for t, name, volume in sorted(samples):
            level = row(t)[name]
            causes.append((t, name, volume * (self.tanks[name].feed - level)))
            drawn.append((t, name, volume * level))
        rows = [row(t) for t in times]
        return {name: np.array([found[name] for found in rows]) for name in rows[0]}

    def storage(self, z):
        """The s(z) of each layer."""
        symbols = [symbol(z + self.decay) for symbol in self.symbols]
        return [
            sum(c * each for c, each in zip(layer.capacities, symbols, strict=True)) for layer in self.layers
        ]

    def area(self, x):
        return [1, 2 * np.pi * x, 4 * np.pi * x**2][self.dimension - 1]

    def _inverted(self, t, cause):
        """The trapezoidal rule for Bromwich's integral, under a smooth window. It is right to about 1e-10."""
        k = np.arange(_POINTS) + 0.5
        z = (7 + 2j * np.pi * k / 4) / t
        weights = erfc(24 * (k / _POINTS - 0.75)) * np.exp(z * t) / (4 * t)
        return {name: (weights @ values).real for name, values in self._transforms(z, cause).items()}

    def _transforms(self, z, cause):
        """`cause` is None for all data from t = 0 on, an end for its data alone, or a tank for a unit amount.

        Each quantity is a row of its factors of the unknowns, with a last entry for its constant part.
        The unknowns are two for each layer, and the level of each tank.
        """
        layers, storage, whole = self.layers, self.storage(z), cause is None
        unit = np.eye(2 * len(layers) + len(self.tanks) + 1)[..., None] * np.ones(z.size, dtype=complex)
        one, levels = unit[-1], dict(zip(self.tanks, unit[2 * len(layers) : -1], strict=True))
        sinks = [s + layer.reaction for s, layer in zip(storage, layers, strict=True)]
        flat = [
            one * whole * layer.initial * s / (z + self.decay) / sink
            for layer, s, sink in zip(layers, storage, sinks, strict=True)
        ]

        def state(i, x):
            """û and the flux to the right in the layer i."""
            layer, u, slope = layers[i], flat[i], 0 * one
            q = np.sqrt(sinks[i] / layer.diffusivity)
            for unknown, sign, origin in ((unit[2 * i], -1, layer.start), (unit[2 * i + 1], 1, layer.stop)):
                if np.isfinite(origin) and (origin > 0 or self.dimension == 1):
                    shape, derivative = self._mode(sign, q, x, origin)
                    u, slope = u + unknown * shape, slope + unknown * derivative
            return u, -layer.diffusivity * slope

        zeros, columns = [], {}
        for i, (before, after) in enumerate(pairwise(layers)):
            (u, flux), (v, onward) = state(i, before.stop), state(i + 1, after.start)
            zeros += [
                flux - onward,
                u / before.partition - v / after.partition - flux / (before.film or np.inf),
            ]
        to_amount = (z + self.decay) / (z * self.symbols[0](z + self.decay))
        given = dict.fromkeys(self.tanks, 0)  # the amount that each tank has given to the body
        for side, i, x, sign in (
            ("left", 0, layers[0].start, 1),
            ("right", len(layers) - 1, layers[-1].stop, -1),
        ):
            if side not in self.ends:
                zeros.append(unit[2 * i + (sign < 0)])
                continue
            end, (u, flux), step = self.ends[side], state(i, x), one * (whole or cause == side) / z
            resisted = sign * flux / (end.transfer or np.inf)
            columns[f"flux_{side}"] = sign * flux * self.area(x)
            columns[f"inflow_{side}"] = columns[f"flux_{side}"] * to_amount
            if end.reservoir:
                zeros.append(levels[end.reservoir] - u / layers[i].partition - resisted)
                given[end.reservoir] += columns[f"inflow_{side}"]
            else:
                zeros.append(
                    end.value * step - u - resisted if end.flux is None else end.flux * step - sign * flux
                )
        for name, tank in self.tanks.items():
            added = whole * (tank.volume * tank.initial + (tank.rate + tank.flow * tank.feed) / z) + (
                cause == name
            )
            zeros.append((tank.volume * z + tank.flow) * levels[name] + z * given[name] - one * added)
            columns |= {name: levels[name], f"{name}_withdrawn": tank.flow * levels[name] / z}
        for name, x in self.probes.items():
            columns[name] = state(next(i for i, layer in enumerate(layers) if x < layer.stop), x)[0]
        columns["mass"] = 0
        for i, layer in enumerate(layers):  # by integrating its equation
            for x, sign in ((layer.start, 1), (layer.stop, -1)):
                if np.isfinite(x) and self.area(x):
                    through = sign * state(i, x)[1] / sinks[i]
                    columns["mass"] += self.area(x) * (through - sign * flat[i] * x / self.dimension)

        system = np.transpose(zeros, (2, 0, 1))
        system /= abs(system[..., :-1]).max(axis=2, keepdims=True)
        unknowns = np.vstack(
            [np.linalg.solve(system[..., :-1], -system[..., -1:])[..., 0].T, np.ones(z.size)]
        )
        return {name: (row * unknowns).sum(axis=0) for name, row in columns.items()}

    def _mode(self, sign, q, x, origin):
        """The solution of ∇²f = q² f that rises (+1) or falls (−1) with x, and is 1 at the origin. And f′.

        It is x^−ν I_ν(q x) or x^−ν K_ν(q x), with ν = dimension/2 − 1.
        """
        if self.dimension == 1:
            return np.exp(sign * q * (x - origin)), sign * q * np.exp(sign * q * (x - origin))
        nu, bessel = self.dimension / 2 - 1, ive if sign > 0 else kve
        scale = (
            np.exp((q.real if sign > 0 else -q) * (x - origin)) * (origin / x) ** nu / bessel(nu, q * origin)
        )
        return scale * bessel(nu, q * x), sign * q * scale * bessel(nu + 1, q * x)
