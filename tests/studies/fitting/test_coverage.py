"""How often 95 % intervals and bands hold the truth, on simulated noise. `pytest -s` prints the figures."""

import exact
import numpy as np
import pytest
from closed_fits import ClosedFit, number, order, positive, table
from sampling import WHOLE, seeds, some
from scipy import optimize, stats

from subdiffx.studies.fitting.statistics.bands import bands

pytestmark = [pytest.mark.statistical, pytest.mark.timeout(1800)]

FITS = 500
TRUTH, FREE = np.array([0.6, 0.3]), [order(0.6), positive("D", 0.3)]


def released(values, points):
    def transfer(z):
        q = np.sqrt(z ** values[0] / values[1])
        return np.tanh(q) / q

    return exact.response(transfer, exact.STEP, getattr(points, "times", points))[:, 0]


def remaining(values, points):
    return 1 - released(values, points)


def drift(rho, normal):
    noise = normal.copy()
    for index in range(1, noise.size):
        noise[index] = rho * noise[index - 1] + np.sqrt(1 - rho**2) * normal[index]
    return noise


def censored(values, limit):
    return [f"<{limit}" if value < limit else value for value in values.tolist()]


# For each kind: the number of points, and the [data] section from the true values and normal numbers.
KINDS = {
    "constant, plain": (24, lambda m, e: {"mass": m + 0.01 * e}),
    "constant": (24, lambda m, e: {"mass": m + 0.01 * e}),
    "in proportion": (24, lambda m, e: {"mass": m * (1 + 0.02 * e)}),
    "sigmas": (24, lambda m, e: {"mass": m * (1 + 0.02 * e), "sigma": 0.02 * m}),
    "log": (24, lambda m, e: {"mass": m * np.exp(0.1 * e), "noise": "log"}),
    "log, with limits": (24, lambda m, e: {"mass": censored(m * np.exp(0.1 * e), 0.4), "noise": "log"}),
    "running totals": (24, lambda m, e: {"mass": m + np.cumsum(0.003 * e), "cumulative": True}),
    "drift 0.4": (24, lambda m, e: {"mass": m + 0.005 * drift(0.4, e)}),
    "drift 0.8": (24, lambda m, e: {"mass": m + 0.005 * drift(0.8, e), "cumulative": False}),
    "drift 0.8, 60 points": (60, lambda m, e: {"mass": m + 0.005 * drift(0.8, e), "cumulative": False}),
}


def assert_covers(hits, label, most=0.98):
    """The whole run must give 92 to 98 %. A sample must not be among the unluckiest thousandth for 92 %."""
    rates = np.mean(hits, axis=0)
    print(f"\n{label}: {(100 * rates).round(1)} % of {len(hits)}", end="")
    if WHOLE:
        assert ((rates >= 0.92) & (rates <= most)).all()
    assert (np.sum(hits, axis=0) >= stats.binom.ppf(0.001, len(hits), 0.92)).all()


def simulated(make, truth, label, sample=10):
    """Returns the median width of the intervals over that of the middle 95 % of the estimates."""
    fits = [make(np.random.default_rng(seed)) for seed in seeds(sample, FITS)]
    ends = np.array([fit.intervals() for fit in fits])
    assert_covers((ends[..., 0] <= truth) & (truth <= ends[..., 1]), label)
    scatter = np.diff(np.quantile([fit.values for fit in fits], [0.025, 0.975], axis=0), axis=0)[0]
    widths = np.median(np.diff(ends)[:, : scatter.size, 0], axis=0) / scatter
    found = np.mean([bool(fit.errors.correlated) for fit in fits])
    print(f", width {widths.round(2)}, called correlated {found:.1%}")
    return widths


@pytest.mark.parametrize("kind", some(KINDS, 3))
def test_each_kind_of_noise(kind):
    count, section = KINDS[kind]
    times = np.geomspace(0.02, 4, count)
    mass = remaining(TRUTH, times)

    def make(generator):
        data = {"t": times} | section(mass, generator.normal(size=count))
        return ClosedFit(remaining, FREE, data, plain="plain" in kind)

    widths = simulated(make, TRUTH, kind)
    assert (widths < (2 if WHOLE else 4)).all()  # ten estimates span about 60 % of that range


@pytest.mark.parametrize("noise", some(["drift 0.8", "running totals"], 1))
def test_an_amount_that_may_be_a_running_total(noise):
    """Its residuals cannot tell the two noises apart, so the intervals must hold under both.

    One walk in nine leaves residuals that look independent, which keeps the share under 95 %.
    """
    times, hits = np.geomspace(0.02, 4, 24), []
    mass = remaining(TRUTH, times)
    for seed in seeds(10, FITS):
        measured = KINDS[noise][1](mass, np.random.default_rng(seed).normal(size=times.size))["mass"]
        low, high = ClosedFit(remaining, FREE, {"t": times, "mass": measured}).intervals().T
        hits.append((low <= TRUTH) & (high >= TRUTH))
    print(f"\n{noise}, unsaid: {(100 * np.mean(hits, axis=0)).round(1)} % of {len(hits)}")
    assert (np.sum(hits, axis=0) >= stats.binom.ppf(0.01, len(hits), 0.9)).all()


def test_two_series_with_different_noise():
    times = np.geomspace(0.02, 4, 12)

    def both(values, points):
        return np.where(points.series == 0, remaining(values, points), 50 * released(values, points))

    def make(generator):
        first, second = generator.normal(size=(2, times.size))
        mass, other = remaining(TRUTH, times) + 0.002 * first, 50 * released(TRUTH, times) + second
        return ClosedFit(both, FREE, {"t": times, "mass": mass, "b": other})

    simulated(make, TRUTH, "two series")


YEAR = 31557600
DEPTHS = np.array([2.5, 7.5, 12.5, 17.5, 25, 35, 45, 55, 70, 90]) / 1000


def chloride(values, times, depths):
    """The example's wall, as (times, depths)."""
    alpha, diffusivity, surface = values

    def transfer(z):
        return exact.cosh_ratio(np.sqrt(z**alpha / diffusivity), 0.15 - depths, 0.15)

    signal = [exact.Term(), exact.Term(-1.0, rate=-1 / (2 * YEAR))]
    return 0.2 + (surface - 0.2) * exact.response(transfer, signal, times)


def test_the_chloride_example():
    """In seconds, the diffusivity is known only to a factor, and its correlation with α is −0.9999."""
    truth, ages = np.array([0.6, 5e-9, 4.5]), np.array([5, 20]) * YEAR
    free = [order(0.6), positive("D", 5e-9), number("surface", 4.5)]

    def rust(values):
        def excess(log_time):
            return chloride(values, np.exp(log_time) * YEAR, np.array([0.04]))[0, 0] - 2

        return np.exp(optimize.brentq(excess, 2, 5, xtol=1e-12))

    def make(generator):
        measured = chloride(truth, ages, DEPTHS).ravel() + 0.04 * generator.normal(size=20)
        data = {"t": np.repeat(ages, 10), "x": np.tile(DEPTHS, 2), "u": measured}
        return ClosedFit(lambda v, _: chloride(v, ages, DEPTHS).ravel(), free, data, event=rust)

    simulated(make, np.append(truth, rust(truth)), "chloride: α, D, surface, an event", sample=4)


@pytest.mark.parametrize("kind", some(["constant", "in proportion", "log", "running totals"], 2))
def test_the_bands_hold_the_curve_and_a_new_point(kind):
    times, hits = np.geomspace(0.02, 4, 24), []
    mass = remaining(TRUTH, times)
    for seed in seeds(10, FITS):
        normal, fresh = np.random.default_rng(seed).normal(size=(2, times.size))
        fit = ClosedFit(remaining, FREE, {"t": times} | KINDS[kind][1](mass, normal))
        found, along = bands(fit.objective, fit.errors), fit.data.curves().times
        pairs = (found.confidence, mass), (found.prediction, KINDS[kind][1](mass, fresh)["mass"])
        at = seed % times.size
        edges = [([np.interp(times[at], along, edge) for edge in band], true[at]) for band, true in pairs]
        hits.append([low <= true <= high for (low, high), true in edges])
    # A track's first total has no other point to check its noise by, which makes that band cautious.
    assert_covers(hits, f"bands, {kind}", most=0.99 if kind == "running totals" else 0.98)


@pytest.mark.parametrize("shape", some(["a bump", "a wave", "a step"], 1))
def test_the_band_of_a_free_table(shape):
    """A source from one profile. The band holds 95 % of the rows on average, but not each row equally."""
    at, places, k = np.linspace(0, 1, 41), np.arange(1, 80) / 80, np.pi * np.arange(1, 400)
    fine = (np.arange(4000) + 0.5) / 4000
    hats = np.column_stack([np.interp(fine, at, row) for row in np.eye(at.size)])
    gains = exact.response(lambda z: 1 / (z**0.6 + 0.05 * k**2), exact.STEP, 1.0)[0]
    matrix = np.sin(np.outer(places, k)) * gains @ (2 * np.sin(np.outer(k, fine)) @ hats / fine.size)
    truth = {
        "a bump": np.exp(-(((at - 0.6) / 0.15) ** 2)),
        "a wave": 1 + np.sin(7 * at),
        "a step": 1.0 * (at > 0.49),
    }[shape]
    hits = []
    for seed in seeds(4, 400):
        measured = matrix @ truth + 0.001 * np.random.default_rng(seed).normal(size=places.size)
        fit = ClosedFit(lambda v, _: matrix @ v, table(at, 0.3), {"t": 1, "x": places, "u": measured})
        low, high = fit.intervals().T
        hits.append((low <= truth) & (truth <= high))
    rates = np.mean(hits, axis=0)
    print(f"\na table, {shape}: {rates.mean():.1%} of the rows, and {rates.min():.1%} at the worst")
    assert rates.mean() > 0.9
