"""Random experiments: reservoirs, layers, films, kernels, decay, open ground and graded cells, combined.

`python tests/support/experiment_sweep.py FIRST LAST [SCHEME]` solves each seed by the inversion and by
collocation, or by one of them, and prints a line for each run and the statistics. The exact answers are
those of the equation itself (experiment_reference.py), so the error in space counts too. Every series is
measured against its variation, and may err by the sum of `time.tolerance` and `mesh.tolerance`.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import asdict
from typing import NamedTuple

import experiment_reference as reference
import numpy as np
from experiment_reference import Body, End, Layer, Tank

import subdiffx as sd

SCHEMES = ("inversion", "collocation")
KINDS = ("first-order", "slabs", "cylinders", "spheres", "lognormal")
COORDINATES = ("cartesian", "cylindrical", "spherical")
_WAIT = 0.05  # of the run: the least time from a jump of the data to a row, which sets the cells
_FLUXES_FROM = 0.01  # of the run: when a flux's variation begins to count after a jump, as it does at t = 0
_FAINT = 1e-3  # of the largest series of its kind: a smaller variation counts as this


class Experiment:
    """One seed, as a `body` for the reference and as a `problem`. Its units are far from 1."""

    def __init__(self, seed):
        self._rng = rng = np.random.default_rng([seed, 24])
        self.end, self._length = self._about(10, 3), self._about(0.1, 2)
        self.tolerance = self._about(10**-4.25, 1.25)
        self.features = set()
        self._model, self._terms = {}, []
        dimension, self._open = int(rng.choice([1, 1, 2, 3])), self._has("open", 0.2)
        self.features.add(COORDINATES[dimension - 1])
        self.body = Body(dimension, self._symbols(), [], {})
        if self._has("decay", 0.35):
            self.body.decay = self._model["decay"] = self._about(1 / self.end, 1)
        self._add_layers()
        self._add_ends()
        starts = [0, *(end.off for end in self.body.ends.values())]
        starts += [t for tank in self.body.tanks.values() for t in tank.samples]
        times = [*rng.uniform(0, self.end, 6), self.end, *(t for t in starts[-1:] if 0 < t < self.end)]
        self.times = np.array(
            [t for t in sorted(times) if not any(0 < t - start < _WAIT * self.end for start in starts)]
        )
        # Series are at their extremes next to the jumps. A flux is infinite there, which must not count.
        self.extremes = [t + _FLUXES_FROM * self.end for t in starts if t < self.end]
        self.mesh_tolerance = (
            max(self.tolerance, 1e-5) if self._open or self._has("chosen mesh", 0.1) else None
        )
        self._cells = self._chosen_cells()

    def problem(self):
        body, names = self.body, [f"layer{i}" for i in range(len(self.body.layers))]
        layers = dict(zip(names, body.layers, strict=True))

        def by_layer(get):
            values = {name: get(layer) for name, layer in layers.items()}
            return values if len(set(values.values())) > 1 else values[names[0]]

        bounds = body.layers[0].start, body.layers[-1].stop
        coordinates = COORDINATES[body.dimension - 1]
        regions = {
            name: f"x >= {layer.start!r}" + (f" and x < {layer.stop!r}" if name != names[-1] else "")
            for name, layer in layers.items()
        }
        return sd.Problem(
            sd.interval(bounds, coordinates=coordinates, tolerance=self.mesh_tolerance, **self._cells),
            **self._model,
            regions=regions if len(names) > 1 else {},
            capacity=by_layer(lambda layer: layer.capacities[0]),
            memory={
                f"term{k}": sd.Memory(capacity=by_layer(lambda layer, k=k: layer.capacities[k]), **term)
                for k, term in enumerate(self._terms, start=1)
            },
            **{
                key: by_layer(lambda layer, key=key: getattr(layer, key))
                for key in ("diffusivity", "initial", "reaction")
            },
            partition={name: layer.partition for name, layer in layers.items() if layer.partition != 1} or 1,
            interfaces={
                f"film{i}": sd.Interface(names[i : i + 2], layer.film)
                for i, layer in enumerate(body.layers)
                if layer.film
            },
            boundary={side: _condition(end) for side, end in body.ends.items()},
            reservoirs={name: _reservoir(tank) for name, tank in body.tanks.items()},
        )

    def _about(self, middle, decades):
        return float(middle * 10 ** self._rng.uniform(-decades, decades))

    def _has(self, feature, chance):
        if found := self._rng.random() < chance:
            self.features.add(feature)
        return found

    def _symbols(self):
        """The model's own, and those of up to two memory terms."""
        rng = self._rng
        own, symbol = self._derivative(float(rng.choice([1, rng.uniform(0.2, 1), rng.uniform(0.5, 1)])))
        self._model |= own
        symbols = [symbol]
        for _ in range(rng.choice(3, p=[0.35, 0.5, 0.15])):
            if rng.random() < 0.15:
                term, symbol = self._derivative(float(rng.uniform(0.2, 0.9)))
            else:
                term = {"kind": str(rng.choice(KINDS)), "rate": self._about(3 / self.end, 2)}
                term |= {"spread": float(rng.uniform(0.2, 3))} if term["kind"] == "lognormal" else {}
                symbol = reference.stores(**term)
                self.features.add(term["kind"])
            self._terms.append(term)
            symbols.append(symbol)
        return symbols

    def _derivative(self, order):
        if self._has("distributed", 0.2):
            low = order * float(self._rng.choice([0, self._rng.uniform(0.1, 0.9)], p=[0.2, 0.8]))
            return {"alpha": [low, order]}, reference.distributed(low, order)
        tempering = self._about(1 / self.end, 1) if order < 1 and self._has("tempered", 0.15) else 0.0
        return {"alpha": order, "tempering": tempering}, reference.power(order, tempering)

    def _add_layers(self):
        """Each is crossed in about the time of the run, and each memory term holds about as much as it."""
        rng, body, length = self._rng, self.body, self._length
        count = int(rng.choice([1, 2, 3], p=[0.35, 0.45, 0.2]))
        hollow = body.dimension > 1 and (self._open or rng.random() < 0.5)
        start = length * float(rng.uniform(0.2, 1)) if hollow else 0.0
        shares = np.cumsum([0, *rng.uniform(1, 2, count)])
        edges = (start + length * shares / shares[-1]).tolist()
        sizes = [symbol(np.array([3 / self.end + 0j]))[0].real for symbol in body.symbols]
        partitioned = count > 1 and self._has("partition", 0.65)
        for i in range(count):
            capacities = [self._about(sizes[0] / size, 0.5) for size in sizes]
            layer = Layer(edges[i], edges[i + 1], self._about(0.5 * length**2 * sizes[0], 0.8), capacities)
            layer.partition = self._about(1, 1) if partitioned and rng.random() < 0.8 else 1.0
            layer.initial = float(rng.uniform(0.2, 2) * (rng.random() < 0.4))
            layer.reaction = self._about(sizes[0], 0.5) * (rng.random() < 0.15)
            if i < count - 1 and self._has("film", 0.5):
                layer.film = self._about(3 * layer.diffusivity / length, 1)
            body.layers.append(layer)
            body.probes[f"p{i}"] = float(edges[i] + rng.uniform(0.1, 0.9) * (edges[i + 1] - edges[i]))
        if self._open:
            body.layers[-1].stop, body.layers[-1].initial = np.inf, 0.0

    def _add_ends(self):
        """The first one drives the experiment, whatever else does."""
        rng, body = self._rng, self.body
        first, last = body.layers[0], body.layers[-1]
        sides = [("left", first, first.start)] * bool(body.area(first.start))
        for side, layer, x in sides + [("right", last, last.stop)] * (not self._open):
            conductance, size = layer.diffusivity / self._length, float(rng.uniform(0.5, 3))
            size *= not body.ends or rng.random() < 0.4
            transfer = self._about(3 * conductance, 1) if rng.random() < 0.4 else None
            if self._has("reservoir", 0.55):
                shared = bool(body.tanks) and self._has("shared reservoir", 0.15)
                name = next(iter(body.tanks)) if shared else f"{side}_tank"
                if not shared:
                    body.tanks[name] = self._tank(body.area(x) * self._length, size)
                body.ends[side] = End(transfer=transfer, reservoir=name)
                self.features |= {"reservoir's film"} if transfer else set()
                continue
            off = float(rng.uniform(0.1, 0.8) * self.end) if size and self._has("pulse", 0.3) else np.inf
            is_flux = rng.random() < 0.35
            body.ends[side] = (
                End(flux=size * conductance, off=off) if is_flux else End(size, None, transfer, off=off)
            )

    def _tank(self, volume, level):
        rng, tank = self._rng, Tank(self._about(volume, 1), level)
        if self._has("flow", 0.4):
            tank.flow = self._about(2 * tank.volume / self.end, 1)
        if self._has("feed", 0.4):
            tank.feed = float(rng.uniform(0.1, 2))
        if self._has("rate", 0.3):
            tank.rate = self._about(tank.volume / self.end, 0.5)
        if self._has("samples", 0.35):
            times = np.sort(rng.choice(np.arange(1, 9), rng.integers(1, 4), replace=False)) * self.end / 9
            tank.samples = {float(t): tank.volume * float(min(rng.uniform(0.1, 1.2), 1)) for t in times}
        return tank

    def _chosen_cells(self):
        """Cubic elements err by about (q h)⁴/2000 on exp(−q x). That is kept to a tenth of the tolerance."""
        if self.mesh_tolerance:
            return {}
        body = self.body
        storage = body.storage(np.array([2 / (_WAIT * self.end) + 0j]))
        rates = [
            (s[0].real + one.reaction) / one.diffusivity for s, one in zip(storage, body.layers, strict=True)
        ]
        q = max(np.sqrt(max(rates)), 3 / (body.layers[0].start or self._length))
        cells = int(max(q * self._length / (200 * self.tolerance) ** 0.25, 12))
        if self._has("graded", 0.3):  # the last of these is about as long as those
            return {"cells": 5 * cells // 2, "first": self._length / cells / 8}
        return {"cells": cells}


def _condition(end):
    def switched(size):
        return size if np.isinf(end.off) else f"{size!r} * (t < {end.off!r})"

    if end.flux is not None:
        return sd.Flux(switched(end.flux))
    if end.reservoir:
        return (
            sd.Transfer(end.transfer, reservoir=end.reservoir)
            if end.transfer
            else sd.Value(reservoir=end.reservoir)
        )
    return sd.Transfer(end.transfer, switched(end.value)) if end.transfer else sd.Value(switched(end.value))


def _reservoir(tank):
    samples = {"times": list(tank.samples), "volume": list(tank.samples.values())}
    return sd.Reservoir(**asdict(tank) | {"samples": samples if tank.samples else None})


class Outcome(NamedTuple):
    """`excess` is the largest error over what is allowed. It is NaN if the run was refused, or failed."""

    scheme: str
    excess: float
    seconds: float
    features: set
    label: str


def _errors(experiment, exact, found):
    """That of each series at the `times`, over its variation. `exact` goes on with the `extremes`."""
    rows = [np.abs(found["t"] - t).argmin() for t in experiment.times]
    levels = {*experiment.body.probes, *experiment.body.tanks}
    kinds = {name: "level" if name in levels else "flux" if "flux" in name else "amount" for name in exact}
    errors = {}
    for name, values in exact.items():
        variation = np.ptp(values if kinds[name] == "flux" else np.append(found[name][0], values))
        alike = max(abs(exact[other]).max() for other in exact if kinds[other] == kinds[name])
        errors[name] = abs(found[name][rows] - values[: len(rows)]).max() / max(variation, _FAINT * alike)
    return errors


def trial(seed, schemes=SCHEMES):
    experiment = Experiment(seed)
    body, times, tolerance = experiment.body, experiment.times, experiment.tolerance
    exact, outcomes = body.series([*times, *experiment.extremes]), []
    for scheme in schemes:
        began = time.process_time()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sd.AccuracyWarning)
                solution = sd.solve(
                    experiment.problem(),
                    sd.TimeGrid(experiment.end, tolerance=tolerance),
                    sd.Method(scheme=scheme, **{} if experiment.mesh_tolerance else {"degree": 3}),
                    probes=body.probes,
                    fluxes=list(body.ends),
                    frames=times,
                    frames_only=True,
                )
            errors = _errors(experiment, exact, solution.series)
            worst = max(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
            excess = np.nan_to_num(errors[worst], nan=np.inf) / (tolerance + (experiment.mesh_tolerance or 0))
            remark = " ".join([worst, *solution.summary["warnings"]])
        except (sd.InputError, sd.SolveError) as error:
            excess, remark = np.nan, str(error)
        label = f"{seed} {scheme} {tolerance:.0e} [{', '.join(sorted(experiment.features))}] {remark}"
        outcomes.append(Outcome(scheme, excess, time.process_time() - began, experiment.features, label))
    return outcomes


def statistics(outcomes):
    excess = np.array([outcome.excess for outcome in outcomes])
    return {
        "runs": len(outcomes),
        "refused or failed": int(np.isnan(excess).sum()),
        "beyond the tolerance": int((excess > 1).sum()),
        "largest error / tolerance": float(np.nanmax(excess)),
        "median": float(np.nanmedian(excess)),
        "CPU seconds": round(sum(outcome.seconds for outcome in outcomes)),
    }


if __name__ == "__main__":
    chosen, every = sys.argv[3:] or SCHEMES, []
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        for outcome in trial(seed, chosen):
            every.append(outcome)
            print(
                f"error/tolerance {outcome.excess:8.2g} {outcome.seconds:5.1f} s {outcome.label}", flush=True
            )
    for scheme in chosen:
        print(scheme, statistics([outcome for outcome in every if outcome.scheme == scheme]))
    print("seeds with", dict(Counter(name for outcome in every[:: len(chosen)] for name in outcome.features)))
