"""Random linear problems with steady coefficients, solved by inversion.

`python tests/support/linear_sweep.py FIRST LAST` prints a line for each seed, the statistics, and how many
it would hand on. The exact answers hold on the mesh itself, and share no method with the solver:
Talbot's contour, Fourier modes with Mittag-Leffler functions, or a long Fourier series in time.
"""

import sys
import warnings
from collections import Counter

import general_problems
import numpy as np
import sweep
from general_problems import Known
from pymittagleffler import mittag_leffler
from scipy.special import erfc

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.algebra.pencil import mass_of
from subdiffx.solver.run import Run


def front(rng):
    """A pulse through a column at a Péclet number of up to 1e4, perhaps with stagnant water or an offset."""
    peclet = float(10 ** rng.uniform(1.5, 4))
    cells, end = int(max(40, peclet * rng.uniform(0.3, 0.6))), float(rng.uniform(0.8, 4))
    order, capacity = float(rng.uniform(0.2, 0.9)), float(10 ** rng.uniform(-3, 0) * (rng.random() < 0.5))
    off, offset = float(rng.uniform(0.05, 0.7)), float(rng.choice([0, 293]))

    def step(t):
        """At all nodes, by the trapezoidal rule for Bromwich's integral, under a smooth window.

        The elements' difference equation has two solutions r^j, and the outflow mixes them.
        """
        count = int(400 + 40 * np.sqrt(peclet * t))
        k = np.arange(count) + 0.5
        z = (7 + 2j * np.pi * k / 4) / t
        mass, diffusion = (z + capacity * z**order) / (6 * cells), cells / peclet
        before, own, after = mass - diffusion - 0.5, 4 * mass + 2 * diffusion, mass - diffusion + 0.5
        root = np.sqrt(own**2 - 4 * before * after)
        root *= np.sign((root * own.conj()).real)
        slow, inverse, last = -2 * before / (own + root), -2 * after / (own + root), own / 2 + 0.5
        mixed = -(before + last * slow) / (before * inverse + last) * slow ** (cells - 1)
        weights = erfc(24 * (k / count - 0.75)) * np.exp(z * t) / z / (4 * t) / (1 + mixed * inverse**cells)
        return (powers(weights, slow) + powers(weights * mixed, inverse)[::-1]).real

    def powers(weights, r):
        """Σ weights · r^j for each node j, as a product of two small tables."""
        fine, coarse = r ** np.arange(64)[:, None], r ** np.arange(0, cells + 1, 64)[:, None]
        return ((coarse * weights) @ fine.T).ravel()[: cells + 1]

    def exact(times, x):
        rows = [step(t) - (step(t - off) if t > off else 0) for t in times]
        return offset + np.array(rows)[:, None, np.rint(x[0] * cells).astype(int)]

    problem = sd.Problem(
        sd.interval(cells=cells),
        1,
        memory={"stagnant": sd.Memory(alpha=order, capacity=capacity)} if capacity else {},
        diffusivity=1 / peclet,
        velocity=1,
        initial=offset,
        boundary={"left": sd.Value(f"{offset} + (t < {off!r})"), "right": sd.Outflow()},
    )
    return Known(
        f"Pe={peclet:.3g} T={end:.2f} {capacity:.2g} {offset}", problem, end, exact, starts=(0.0, off)
    )


def ring(rng):
    """A hump that goes round a periodic interval, and may grow: the spectrum is complex."""
    cells, alpha = int(rng.choice([32, 200])), float(rng.choice([1, 1, rng.uniform(0.5, 1)]))
    diffusivity, velocity = float(10 ** rng.uniform(-3.5, -1)), float(10 ** rng.uniform(-0.5, 1.2))
    growth = float(rng.uniform(0, 8) ** alpha * (rng.random() < 0.4))
    grid, angles = np.arange(cells) / cells, 2 * np.pi * np.fft.fftfreq(cells)
    nodal = np.exp(-50 * np.sin(np.pi * grid) ** 2)
    moving = 2 * diffusivity * cells**2 * (1 - np.cos(angles)) + 1j * velocity * cells * np.sin(angles)
    rates = moving * 3 / (2 + np.cos(angles)) - growth

    def exact(times, x):
        arguments = -np.outer(times**alpha, rates)
        modes = np.exp(arguments) if alpha == 1 else mittag_leffler(arguments, alpha, 1.0)
        return np.fft.ifft(modes * np.fft.fft(nodal)).real[:, None, np.rint(x[0] * cells).astype(int) % cells]

    problem = sd.Problem(
        sd.interval(cells=cells, periodic=["x"]),
        alpha,
        initial=lambda x: np.interp(x[0], grid, nodal, period=1),
        diffusivity=diffusivity,
        velocity=velocity,
        reaction=-growth,
    )
    return Known(f"α={alpha:.2f} D={diffusivity:.1e} v={velocity:.2g} c={-growth:.2g}", problem, 1.0, exact)


def oscillator(rng):
    """Two species that drive each other round, in units that are far apart."""
    alpha = float(rng.choice([1, rng.uniform(0.6, 1)]))
    omega, unit = float(10 ** rng.uniform(0, 2.2)) ** alpha, float(10 ** rng.uniform(-9, 9))
    diffusivity, cells = float(10 ** rng.uniform(-4, 0)), general_problems.CELLS
    eigenvalue = diffusivity * 6 * cells**2 * (1 - np.cos(np.pi / cells)) / (2 + np.cos(np.pi / cells))
    grid = np.linspace(0, 1, cells + 1)

    def exact(times, x):
        arguments = (1j * omega - eigenvalue) * times**alpha
        turning = np.exp(arguments) if alpha == 1 else mittag_leffler(arguments, alpha, 1.0)
        return np.stack([turning.real, unit * turning.imag], axis=1)[..., None] * np.sin(np.pi * x[0])

    first = sd.Species(
        source=f"-{omega / unit!r}*b", initial=lambda x: np.interp(x[0], grid, np.sin(np.pi * grid))
    )
    species = {"a": first, "b": sd.Species(source=f"{omega * unit!r}*a")}
    problem = sd.Problem(sd.interval(cells=cells), alpha, diffusivity=diffusivity, species=species)
    return Known(f"α={alpha:.2f} ω={omega:.3g} D={diffusivity:.1e}", problem, 1.0, exact)


KINDS = (
    general_problems.column,
    front,
    general_problems.column,
    ring,
    general_problems.growing,
    oscillator,
    None,
)


def _of_the_papers_model(seed):
    """Those of sweep.py, which has non-separable data too, and rows at 1e-9 of the run after each switch."""
    method = sd.Method(scheme="inversion", petsc={"pc_type": "lu"} if seed // 24 % 2 or seed % 5 == 0 else {})
    outcome = sweep.trial(seed, (2.5, 8.5), method)
    if np.isnan(outcome.error):
        return outcome, outcome.label.partition("on this model: ")[2].partition(". Remove")[0]
    return outcome, None


def trial(seed):
    """The outcome, and why the inversion would hand the problem on, if it would."""
    rng = np.random.default_rng([seed, 23])
    kind = KINDS[seed % len(KINDS)]
    if kind is None:
        return _of_the_papers_model(seed // len(KINDS))
    known, tolerance = kind(rng), 10 ** -rng.uniform(2.5, 8.5)
    near = rng.choice(known.starts, 2) + known.end * 10 ** rng.uniform(-6, -1, 2)
    times = np.append(rng.uniform(0, known.end, 5), near[near < known.end])
    # Meshes this small are solved directly, unless an option for PETSc asks for the basis of large ones.
    petsc = {"pc_type": "lu"} if seed // len(KINDS) % 2 and kind is not front else {}
    observed, only = Observed(probes={"p": 0.75}), kind is front or rng.random() < 0.3
    run = Run(
        known.problem,
        sd.TimeGrid(known.end, tolerance=tolerance),
        sd.Method(scheme="inversion", petsc=petsc),
        observed,
        times,
    )
    try:
        run.start(extra_only=only, look=False)
    except sd.SolveError as error:
        reason = str(error).partition("on this model: ")[2].partition(". Remove")[0]
        return sweep.Outcome(f"{seed} ({reason}) {known.label}", tolerance, np.nan, np.nan, 0), reason
    rows = [
        (t, batch.fields(t), row)
        for batch in run.batches()
        for t, row in zip(batch.times, batch.series, strict=True)
    ]
    times, fields, series = map(np.array, zip(*rows, strict=True))
    x = run.space.V.tabulate_dof_coordinates()[: run.space.size].T
    between = np.linspace(0, known.end, 18 if kind is front else 200)[1:]
    exact = np.concatenate([fields[:1], known.exact(np.append(times[1:], between), x)])
    offset = fields[0].min() if kind is front else 0

    def norms(some):
        return np.array([[mass_of(run.discrete).norm(v) for v in row] for row in some]).max(axis=0)

    errors = [*(norms(fields - exact[: times.size]) / norms(exact - offset))]
    summary = run.summary()
    wanted = (exact @ run.discrete.functionals[0].rows.T.toarray()).reshape(len(exact), -1)
    # The exact answers themselves are right to about 1e-11 of the field.
    noise = np.repeat(1e-10 * abs(exact - offset).max(axis=(0, 2)) + 1e-13 * offset, 2) / tolerance
    errors += [*(abs(series - wanted[: times.size]).max(axis=0) / np.maximum(np.ptp(wanted, axis=0), noise))]
    how = f"{summary['samples']} samples {summary['basis_size']} vectors"
    label = f"{seed} {how} {kind.__name__} {known.label}"
    outcome = sweep.Outcome(label, tolerance, summary["time_error"], max(errors), summary["steps"])
    return outcome, None


if __name__ == "__main__":
    warnings.simplefilter("ignore", sd.AccuracyWarning)
    outcomes, reasons = [], Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        o, reason = trial(seed)
        reasons[reason] += 1
        outcomes += [o] * (reason is None)
        print(
            f"{o.tolerance:.0e} {o.error / o.tolerance:.2g} {o.estimate / o.tolerance:.2g} {o.label}",
            flush=True,
        )
    print(
        sweep.statistics(outcomes), *(f"{n} handed on: {why}" for why, n in reasons.items() if why), sep="\n"
    )
