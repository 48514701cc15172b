"""A slab with exact answers, as data for fits."""

import exact
import numpy as np
from numpy.testing import assert_allclose

import subdiffx as sd

TIMES = np.geomspace(0.02, 4, 24)
GRID, METHOD, PROBES = sd.TimeGrid(end=4, steps=8), sd.Method(degree=2), {"far": 1}
SEALED, EMPTIED = sd.Flux(0), sd.Value(0)
CASE = """\
[model]
alpha = 0.9
diffusivity = 5
initial = 1

[mesh]
shape = "interval"
bounds = [0, 1]
cells = 60

[boundary.right]
flux = 0

[time]
end = 4
steps = 8

[method]
degree = 2
"""


def slab(
    alpha=0.6, diffusivity=0.3, initial=1, source=0, reaction=0, left=EMPTIED, times=TIMES, signal=exact.STEP
):
    """The exact series of [0, 1] with constant data, sealed on the right."""

    def transfer(z):
        s = z**alpha
        q, inside = np.sqrt((s + reaction) / diffusivity), (initial * s + source) / (s + reaction)
        uptake = diffusivity * q * np.tanh(q)
        match left:
            case sd.Value(value):
                step = value - inside
            case sd.Flux(flux):
                step = flux / uptake
            case sd.Transfer(rate, ambient):
                step = rate * (ambient - inside) / (rate + uptake)
        mass, far = inside + step * np.tanh(q) / q, inside + step * exact.cosh_ratio(q, 0)
        return np.hstack([mass, far, step * uptake, step * uptake / s])

    columns = exact.response(transfer, signal, times).T
    return {"t": times} | dict(zip(["mass", "far", "flux_left", "inflow_left"], columns, strict=True))


def noisy(values, share=0.005, seed=0):
    return values * (1 + share * np.random.default_rng(seed).normal(size=values.size))


RELEASE = {"t": TIMES, "mass": noisy(slab()["mass"])}


def assert_recovers(result, *truth):
    """For data with noise of 1e-5, which hides the mesh's error and nothing else."""
    assert_allclose(list(result.values.values()), truth, rtol=3e-4)


def precise(series, *names):
    return {"t": series["t"]} | {name: noisy(series[name], 1e-5, seed) for seed, name in enumerate(names)}
