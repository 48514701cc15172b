"""A slab between two reservoirs, from the transforms of the equations as the manual states them."""

from dataclasses import dataclass

import numpy as np
from exact import Term, response

import subdiffx as sd


@dataclass(frozen=True)
class Side:
    """A reservoir. Its rate begins at `rate_from`, and its `samples` are pairs of a time and a volume."""

    volume: float
    initial: float = 0.0
    transfer: float | None = None
    rate: float = 0.0
    rate_from: float = 0.0
    flow: float = 0.0
    feed: float = 0.0
    samples: tuple = ()

    def stated(self, name):
        times, volumes = map(list, zip(*self.samples, strict=True)) if self.samples else ([], [])
        reservoir = sd.Reservoir(
            self.volume,
            initial=self.initial,
            rate=f"{self.rate}*(t > {self.rate_from})" if self.rate_from else self.rate,
            flow=self.flow,
            feed=self.feed,
            samples={"times": times, "volume": volumes} if times else None,
        )
        film = self.transfer is not None
        return reservoir, sd.Transfer(self.transfer, reservoir=name) if film else sd.Value(reservoir=name)


@dataclass(frozen=True)
class Cell:
    """0 < x < 1, with a cross-section of 1."""

    a: Side
    b: Side
    alpha: float = 0.6
    capacity: float = 2.0
    diffusivity: float = 0.05
    initial: float = 0.0

    def problem(self, domain, **more):
        (a, left), (b, right) = self.a.stated("a"), self.b.stated("b")
        return sd.Problem(
            domain,
            self.alpha,
            capacity=self.capacity,
            diffusivity=self.diffusivity,
            initial=self.initial,
            boundary={"left": left, "right": right, "default": sd.Flux(0)},
            reservoirs={"a": a, "b": b},
            **more,
        )

    def added(self, z):
        """The transforms of the levels after a unit amount is put in, as (points, level, where it is put)."""
        z, sides = z.ravel(), (self.a, self.b)
        q = np.sqrt(self.capacity * z**self.alpha / self.diffusivity)
        own, across = (1 + np.exp(-2 * q)), -2 * np.exp(-q)
        slab = np.moveaxis(self.diffusivity * q / -np.expm1(-2 * q) * [[own, across], [across, own]], 2, 0)
        films = np.diag([1 / side.transfer if side.transfer else 0 for side in sides])
        fluxes = np.linalg.solve(np.eye(2) + slab @ films, slab)  # into the slab, for unit levels
        z = z[:, None, None]
        stirred = z * np.diag([side.volume for side in sides]) + np.diag([side.flow for side in sides])
        return np.linalg.inv(stirred + z ** (1 - self.alpha) * fluxes)

    def series(self, times):
        """The levels and the amounts withdrawn, by name. Each sample is one more amount, taken out."""
        sides = self.a, self.b
        inputs = []
        for k, side in enumerate(sides):
            inputs.append((k, [Term(side.volume * (side.initial - self.initial), -1.0)]))
            inputs.append((k, [Term(side.flow * (side.feed - self.initial))]))
            inputs.append((k, [Term(side.rate, start=side.rate_from)]))

        def levels(at, integrals=0):
            found = [
                response(lambda z, k=k: self.added(z)[:, :, k] / z**integrals, signal, at)
                for k, signal in inputs
            ]
            return sum(found) + self.initial * np.reshape(at, (-1, 1)) ** integrals

        drawn = np.zeros((len(times), 2))
        for t, k, volume in sorted((t, k, v) for k, side in enumerate(sides) for t, v in side.samples):
            level = levels([t])[0, k]
            inputs.append((k, [Term(volume * (sides[k].feed - level), -1.0, start=t)]))
            drawn[:, k] += volume * level * (np.array(times) > t)
        found, flushed = levels(times), levels(times, 1) * [side.flow for side in sides]
        withdrawn = (drawn + flushed).T
        return {"a": found[:, 0], "b": found[:, 1], "a_withdrawn": withdrawn[0], "b_withdrawn": withdrawn[1]}
