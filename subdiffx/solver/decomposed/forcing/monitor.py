"""How fast the stepped part of the data changes, and time grids that keep up with it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.forcing.signal import Signal

# Uneven, so that no oscillation hides between them, and with both ends, so that no jump hides outside.
_NODES = np.array([0, 0.31, 0.72, 1])
_THIRD_DERIVATIVE = 6 * np.linalg.inv(np.vander(_NODES))[0]
_MOST_INTERVALS = 500_000  # times the sample points: it bounds the cost of one round of halving
_CHUNK = 500  # intervals at a time, which bounds the memory
# An interval whose third difference is a larger share of the data is halved: 0.1 is about half a radian of
# a sinusoid. A jump that moves is not chased from one point to the next.
_BEND, _BEND_OF_MANY = 0.1, 3.0
_SLOPE = 0.25  # of the step length in time, which keeps step ratios under exp(0.25)


@dataclass(frozen=True)
class Monitor:
    """Between neighbouring `edges`, the rate |r‴ / scale|^(1/3): a frequency, weighted by amplitude.

    r is the stepped rest. A scheme of third order errs by about (rate × step)³ of the data's scale.
    """

    edges: Array
    rates: Array

    @classmethod
    def of(cls, signal: Signal) -> "Monitor":
        """Measured on the signal's own intervals, which are halved until they resolve it."""
        edges = np.unique(np.concatenate([[0], signal.times, [signal.survey.end]]))
        low, high = edges[:-1], edges[1:]
        starts, rates, scale = [], [], max(signal.envelope.scale, 1e-300)
        while low.size:
            bend, sizes = np.hstack(
                [_bend(signal, low[i : i + _CHUNK], high[i : i + _CHUNK]) for i in range(0, low.size, _CHUNK)]
            )
            scale = max(scale, sizes[low > 0].max(initial=0))  # the survey may have missed a pulse
            bend = np.maximum(np.minimum(bend, 1e10 * scale) / scale - 1e-11, 0)
            split = (
                (bend > (_BEND_OF_MANY if signal.survey.moving_jump else _BEND))
                & (high - low > 1e-10 * high)
                & (low > 0)
                & (low.size < _MOST_INTERVALS / signal.survey.width)
            )
            starts.append(low[~split])
            rates.append((np.cbrt(bend) / (high - low))[~split])
            middle = (low + high)[split] / 2
            low, high = np.append(low[split], middle), np.append(middle, high[split])
        order = np.argsort(np.concatenate(starts))
        return cls(np.append(np.concatenate(starts)[order], signal.survey.end), np.concatenate(rates)[order])

    def per_step(self, times: Array) -> Array:
        """The change within each step. Above 1, the step does not resolve the data."""
        return np.diff(
            np.interp(times, self.edges, np.append(0, np.cumsum(self.rates * np.diff(self.edges))))
        )


def _bend(signal: Signal, low: Array, high: Array) -> Array:
    """Two rows: the third difference of the rest over each interval, and the size of the data."""
    low = np.where(low > 0, low, high / 25)  # the data may be singular at t = 0
    times = signal.survey.before_switches((np.outer(low, 1 - _NODES) + np.outer(high, _NODES)).ravel())
    values, known = (
        part.reshape(low.size, _NODES.size, -1) for part in (signal.survey.sample(times), signal.known(times))
    )
    # The rest is a difference, in which the rounding of both parts remains.
    noise = 1e-9 * (abs(values) + abs(known)).max(axis=1)
    bend = np.maximum(abs(_THIRD_DERIVATIVE @ (values - known)) - noise, 0).mean(axis=1)
    return np.array(
        [bend * signal.envelope.weight(high), abs(values).max(axis=(1, 2)) * signal.envelope.weight(low)]
    )


class Equidistribution:
    """A smooth map from equal steps to steps that shrink where the data are fast.

    The step h(t) is at most half the inverse of every monitor's rate, and a 32nd of the run. It is linear
    between the edges, with a slope of at most `_SLOPE`. The grid is even in the count ∫ dt / h.

    Attributes:
        least_steps: That count over the whole run.
        least_uniform_steps: The number of equal steps that are as short as the shortest.
    """

    def __init__(self, monitors: list[Monitor], end: float) -> None:
        self._edges = edges = np.unique(np.concatenate([[0, end], *(monitor.edges for monitor in monitors)]))
        rate = np.full(edges.size - 1, 16 / end)
        for monitor in monitors:
            rate = np.maximum(
                rate, monitor.rates[np.searchsorted(monitor.edges, edges[:-1], side="right") - 1]
            )
        step = 0.5 / np.maximum(np.append(rate, 0), np.append(0, rate))
        step = np.minimum.accumulate(step - _SLOPE * edges) + _SLOPE * edges
        self._step = step = np.minimum.accumulate((step + _SLOPE * edges)[::-1])[::-1] - _SLOPE * edges
        self._slope = np.diff(step) / np.diff(edges)
        self._count = np.append(0, np.cumsum(np.diff(edges) / step[:-1] / exprel(np.diff(np.log(step)))))
        self.least_steps = float(self._count[-1])
        self.least_uniform_steps = float(end / step.min())

    def times(self, steps: int) -> Array:
        """A grid of at least `least_steps` steps. Twice the steps give a grid that contains it."""
        counts = self._count[-1] * (np.arange(steps) / steps)
        i = np.searchsorted(self._count, counts, side="right") - 1
        beyond = counts - self._count[i]
        times = self._edges[i] + self._step[i] * beyond * exprel(self._slope[i] * beyond)
        return np.append(times, self._edges[-1])
