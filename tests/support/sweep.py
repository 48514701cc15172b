"""Random problems with exact answers, solved to a tolerance.

`python tests/support/sweep.py FIRST LAST [stepped]` prints a line for each seed, and then the statistics.
"""

import sys
from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np
from exact import Rod, Term, cosine, gaussian

import subdiffx as sd

PAPERS = sd.Method(scheme="bdf3-l2")
CELLS, MANY_CELLS = 6, 100  # with many, the Krylov basis is smaller than the mesh, and has an error too


def smooth(rng, end):
    omega, phase, rate = rng.uniform(1, 12) / end, rng.uniform(0, 6), rng.uniform(-6, 3) / end
    return f"cos({omega}*t + {phase}) + exp({rate}*t)", [*cosine(omega, phase), Term(rate=rate)]


def fast(rng, end):
    omega, phase = 10 ** rng.uniform(1.3, 2.3) / end, rng.choice([rng.uniform(0, 6), np.pi / 2])
    return f"cos({omega}*t + {phase})", cosine(omega, phase)


def singular(rng, end):
    power, rate = rng.uniform(-0.04, 1.5), -(10 ** rng.uniform(-0.5, 1.5)) / end
    return f"(t/{end})**{power} * exp({rate}*t)", [Term(end**-power, power, rate)]


def transient(rng, end):
    rate = -(10 ** rng.uniform(2, 7)) / end
    if rng.random() < 0.5:
        return f"exp({rate}*t)", [Term(rate=rate)]
    return f"1 - exp({rate}*t)", [Term(), Term(-1, rate=rate)]


def switched(rng, end):
    (on, off), omega = np.sort(rng.uniform(0, end, 2)), rng.uniform(1, 30) / end
    signal = cosine(omega, start=on) + cosine(omega, start=off, size=-1)
    return f"where({on} < t < {off}, cos({omega}*t), 0)", signal


def delayed(rng, end):
    start, power, rate = rng.uniform(0, end), rng.uniform(0.1, 1.5), -(10 ** rng.uniform(0, 3)) / end
    text = f"where(t > {start}, ((t - {start})/{end})**{power} * exp({rate}*(t - {start})), 0)"
    return text, [Term(end**-power, power, rate, start)]


def pulsed(rng, end):
    centre, width = rng.uniform(0, end), end * 10 ** rng.uniform(-2.3, -0.7)
    return f"exp(-((t - {centre})/{width})**2)", gaussian(centre, width, end)


def rippled(rng, end):
    size, omega = 10 ** rng.uniform(-6, -2), 10 ** rng.uniform(1.5, 2.8) / end
    return f"1 + {size}*cos({omega}*t)", [Term(), *cosine(omega, size=size)]


# In the rest, `place` is the text for a number that is constant in each cell, and rises from 0 to 1.
def chirped(rng, end):
    omega = rng.uniform(2, 30) / end
    return f"cos({omega}*place*t)", lambda place: cosine(omega * place)


def moving(rng, end):
    width = rng.uniform(0.08, 0.3)
    return f"exp(-((place - t/{end})/{width})**2)", lambda place: gaussian(place * end, width * end, end)


def uneven(rng, end):
    top = rng.uniform(0.5, 3)
    return f"(t/{end})**({top}*place)", lambda place: [Term(end ** -(top * place), top * place)]


def gated(rng, end):
    off, rate = rng.uniform(0.1, 0.9) * end, -rng.uniform(1, 10) / end
    text = f"where(t < {off}, exp({rate}*place*t), 0)"
    return text, lambda p: [Term(rate=rate * p), Term(-np.exp(rate * p * off), rate=rate * p, start=off)]


PRODUCTS = smooth, fast, singular, transient, switched, delayed, pulsed, rippled
KINDS = *PRODUCTS, chirped, moving, uneven, gated


class Outcome(NamedTuple):
    """`estimate` and `error` are NaN if the solver said that it could not meet the tolerance."""

    label: str
    tolerance: float
    estimate: float
    error: float
    steps: int


def all_stepped():
    """A context in which sinusoids and exponentials are stepped, like data that have no closed form."""
    return mock.patch("subdiffx.inspection.factors.exponential_polynomial", return_value=None)


def trial(seed, digits=(3, 6), method=None):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    alpha = float(rng.choice([0.05, 1, *rng.uniform(0.05, 1, 6)]))
    end = float(rng.choice([1, 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(3, 9)]))
    diffusivity = 10 ** rng.uniform(-3, 2) * rng.choice([1, end**-alpha])
    tolerance = 10 ** -rng.uniform(*digits)
    if kind not in PRODUCTS:
        tolerance **= 0.8
    role = rng.choice(["source", "source", "value", "flux"]) if kind in PRODUCTS else "source"
    fixed = role == "value" or (role == "source" and rng.random() < 0.7), rng.random() < 0.7
    cells = MANY_CELLS if kind in PRODUCTS and seed // len(KINDS) % 2 else CELLS
    rod = Rod(alpha, cells, diffusivity=diffusivity, fixed=fixed)
    text, signal = kind(rng, end)
    boundary = {
        side: sd.Value() if held else sd.Flux() for side, held in zip(("left", "right"), fixed, strict=True)
    }
    source = 0
    if kind not in PRODUCTS:
        source = text.replace("place", f"((floor({CELLS}*x) + 0.5)/{CELLS})")
    elif role == "source":
        source = f"(1 + x)*({text})"
    else:
        boundary["left"] = sd.Value(text) if role == "value" else sd.Flux(text)

    def exact(times):
        if kind not in PRODUCTS:
            each = enumerate(np.eye(CELLS))
            return sum(rod.driven(rod.load(cell), signal((i + 0.5) / CELLS), times) for i, cell in each)
        if role == "value":
            return rod.held(0, signal, times)
        return rod.driven(rod.M @ (1 + rod.x) if role == "source" else np.eye(cells + 1)[0], signal, times)

    label = f"{seed} {kind.__name__} {role} α={alpha:.3g} T={end:.3g} D={diffusivity:.3g} {text}"
    problem = sd.Problem(
        sd.interval(cells=cells), alpha, source=source, diffusivity=diffusivity, boundary=boundary
    )
    # The bound holds at every time: between steps, before the first, and just after each switch.
    starts = {term.start for term in (signal if kind in PRODUCTS else signal(1.0))}
    near = np.add.outer(list(starts), end * np.geomspace(1e-9, 0.1, 25)).ravel()
    times = np.append(rng.uniform(0, end, 60), near[near < end])
    try:
        grid = sd.TimeGrid(end, tolerance=tolerance)
        solution = sd.solve(problem, grid, method, probes=rod.probes, times=times)
    except sd.SolveError as error:
        return Outcome(f"{label} ({error})", tolerance, np.nan, np.nan, 0)
    t = solution.series["t"]
    largest = rod.norms(rod.values(solution)).argmax()
    rows = np.r_[1:8, largest, np.linspace(1, t.size - 1, 150).astype(int), np.searchsorted(t, times)]
    error = rod.error(solution, exact, np.unique(rows.clip(1, t.size - 1)))
    return Outcome(label, tolerance, solution.summary["time_error"], error, solution.summary["steps"])


def statistics(outcomes):
    _, tolerance, estimate, error, steps = (np.array(column) for column in zip(*outcomes, strict=True))
    met = ~np.isnan(error)
    ratios = (estimate / error)[met]
    return {
        "problems": len(outcomes),
        "declined": int((~met).sum()),
        "largest error / tolerance": float((error / tolerance)[met].max()),
        "median estimate / error": float(np.median(ratios)),
        "least estimate / error": float(ratios.min()),
        "share within 10×": float(np.mean((ratios > 0.1) & (ratios < 10))),
        "median steps": float(np.median(steps[met])),
    }


if __name__ == "__main__":
    outcomes = []
    for seed in range(*map(int, sys.argv[1:3])):
        stepped = "stepped" in sys.argv
        with all_stepped() if stepped else nullcontext():
            outcomes.append(found := trial(seed, (2, 8), PAPERS if stepped else None))
        print(
            f"error/tolerance {found.error / found.tolerance:8.2g} estimate/error "
            f"{found.estimate / found.error:8.2g} tolerance {found.tolerance:.0e} "
            f"steps {found.steps:7d} {found.label}",
            flush=True,
        )
    print(statistics(outcomes))
