"""One pass from t = 0, in steps that each meet a local tolerance."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from subdiffx.forms.general.integrals import OutOfRange
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.runtime import limits
from subdiffx.runtime.arrays import Array, Mask
from subdiffx.runtime.errors import SolveError
from subdiffx.solver.collocated.control import Controller
from subdiffx.solver.collocated.events import Events
from subdiffx.solver.collocated.growth import Growth
from subdiffx.solver.collocated.newton import Accuracy
from subdiffx.solver.collocated.norms import Norms
from subdiffx.solver.collocated.stages.system import NoConvergence, StageSolver
from subdiffx.solver.collocated.step import Span, Step
from subdiffx.solver.collocated.track import Track
from subdiffx.solver.temporal.radau import radau

TAIL, TAIL_DEPTH = 1e-3, 1e-12  # the error in a tail beside its own size, down to this share of the peak
_ALGEBRAIC, _KERNEL = 0.1, 1e-3  # the shares of the solves, and of the sums of exponentials, in the error
_MOST_FORCED = 20  # steps in a row that are too short to be shortened


@dataclass(frozen=True)
class Parts:
    """What all passes share."""

    form: WeakForm
    events: Events
    norms: Norms
    solver: StageSolver
    growth: Growth
    initial: Array


@dataclass(frozen=True)
class Aim:
    """The degree, and the error allowed to each step. `caution` trusts early errors less to fade."""

    degree: int
    local: float
    caution: bool = False

    @property
    def kernel(self) -> float:
        return max(_KERNEL * self.local, 1e-15)


class March:
    """A solution, and with `checked` a companion of the next lower degree on the same steps. All collective.

    Attributes:
        step, companion: Their latest steps.
        peaks: The largest norm of each species so far.
        warnings: Those that hold at the end of the latest step.
    """

    def __init__(self, parts: Parts, aim: Aim, checked: bool) -> None:
        self._parts, self.aim, self._form, self._norms = parts, aim, parts.form, parts.norms
        rules = [(aim.degree, aim.kernel), *([(aim.degree - 1, 3 * aim.kernel)] if checked else [])]
        self.tracks = [
            Track(
                parts.form,
                radau(degree),
                kernel,
                parts.initial,
                parts.solver,
                parts.norms,
                degree < aim.degree,
            )
            for degree, kernel in rules
        ]
        self._control = Controller(aim.degree, parts.form.end, min((50 * aim.local) ** 0.75, 0.1))
        self.times, self.rejections = [0.0], 0
        self.peaks = self._calm = self._norms(parts.initial[None])
        self._foreseen = np.zeros((2, self.peaks.size))
        self.step: Step | None = None
        self.companion: Step | None = None
        self.warnings: list[str] = []
        self._forced, self._orders = 0, [[1.0]]

    def advance(self, stop: float, rows: Array, local: float) -> Step:
        """Take one step toward `stop`, as long as the tolerance `local` allows."""
        control, events = self._control, self._parts.events
        row, guess = float(rows[np.searchsorted(rows, control.time, side="right")]), self._predicted()
        while True:
            span = control.span(stop, row)
            shortest = span.length < 2.5 * control.least
            if not shortest and events.hide_in(span, self.aim.degree, rows, local):
                control.shorten(span, 0.5)
                continue
            share = min(span.length / (row - span.start), 1)
            accuracy = self._accuracy(span, local)
            try:
                step = self._attempt(span, guess, accuracy, share)
                sizes = self._norms(step.values[1:])
                fading, powers = np.transpose([self._fading(own, share, span.fresh) for own in self._orders])
                rough, growth = self._norms(step.roughness()), self._growth(step, sizes)
                allowed = self._allowed(span, accuracy.allowed(sizes), (rough < 0.1 * sizes) & (growth <= 1))
                error = float((fading * rough / allowed).max())
                if shortest or max(error, growth) <= 1:
                    self._confirm(step, accuracy, share)
                    break
            except (NoConvergence, OutOfRange) as cause:
                if shortest or (span.fresh and span.length < 1e-40 * self._form.end):
                    raise self._stuck(cause) from None
                control.shorten(span, 1e-2 if span.fresh else 0.3)
                guess = None
            else:
                if error > 1:
                    control.reject(span, error, float(powers[0]))
                if growth > 1:
                    control.shorten(
                        span, min(0.8 / growth, control.proposal / span.length if error > 1 else 1)
                    )
                guess = None if span.fresh else step
            self.rejections += 1
        self._forced = self._forced + 1 if shortest and max(error, growth) > 1 and not control.blurred else 0
        if self._forced > _MOST_FORCED or len(self.times) > limits.STEPS:
            raise self._stuck(None)
        control.accept(span, error, row, 0.8 * span.length / max(growth, 1e-300))
        return self._keep(step)

    def follow(self, stop: float) -> Step:
        """Take the step to `stop` whatever its error, or as much of it as can be solved."""
        control = self._control
        span, guess = Span(control.time, stop, control.time == control.origin), self._predicted()
        while True:
            accuracy = self._accuracy(span, min(self.aim.local, 1e-9))
            try:
                step = self._attempt(span, guess, accuracy, 1)
                self._confirm(step, accuracy, 1)
            except (NoConvergence, OutOfRange) as cause:
                if span.length < 4 * control.least:
                    raise self._stuck(cause) from None
                span, guess = Span(span.start, span.start + span.length / 2, span.fresh), None
            else:
                control.time, control.last_step = span.stop, span.length
                return self._keep(step)

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Plain numbers, and arrays."""
        arrays = {"peaks": self.peaks, "calm": self._calm, "foreseen": self._foreseen.ravel()}
        for index, track in enumerate(self.tracks):
            arrays |= track.state(f"track-{index}")
        return {
            "control": asdict(self._control),
            "rejections": self.rejections,
            "orders": self._orders,
        }, arrays

    def restore(self, times: Array, numbers: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._control, self.times = Controller(**numbers["control"]), times.tolist()
        self.rejections, self._orders = numbers["rejections"], numbers["orders"]
        self.peaks, self._calm = arrays["peaks"], arrays["calm"]
        self._foreseen = arrays["foreseen"].reshape(2, -1).copy()
        for index, track in enumerate(self.tracks):
            track.restore(f"track-{index}", arrays, self._control.last_step)

    def sizes(self, t: float) -> Array:
        """What errors are measured against: at most each species' largest norm over the whole run."""
        return self.peaks * self._parts.events.still_to_grow(t)

    def _accuracy(self, span: Span, local: float) -> Accuracy:
        relaxed = self._parts.events.still_to_grow(span.stop)
        if relaxed > 1:
            return Accuracy(min(local * relaxed, 1), self.peaks)
        return Accuracy(local, self.peaks, TAIL / 10, TAIL_DEPTH * self.peaks)

    def _allowed(self, span: Span, own: Array, sound: Mask) -> Array:
        """A solution that starts as a power of t looks alike on every first step, however short.

        So what a longer try was allowed holds up to its end, for the species that it got about right.
        """
        allowed, until = self._foreseen
        if span.fresh and span.stop > until.max():
            allowed[:], until[:] = own * sound, span.stop
        return np.maximum(own, allowed * (span.stop <= until))

    def _attempt(
        self, span: Span, guess: Step | None, accuracy: Accuracy, share: float, track: int = 0
    ) -> Step:
        """An error in a solve acts as a source, which fades no faster than the kernel."""
        lasting = max(share ** (1 - max(*map(max, self._orders), self._parts.events.singularity)), 0.01)
        step = self.tracks[track].attempt(span, guess, accuracy.times(_ALGEBRAIC / lasting), span.fresh)
        self._orders = self.tracks[track].orders
        return step

    def _confirm(self, step: Step, accuracy: Accuracy, share: float) -> None:
        at = self.tracks[0].solved.at
        self.warnings = self._form.conditions.after(at.only(at.times.size - 1))
        if len(self.tracks) > 1:
            self.companion = self._attempt(step.span, step, accuracy, share, track=1)

    def _fading(self, orders: list[float], share: float, fresh: bool) -> tuple[float, float]:
        """How much of one species' error is left at the next row, and about the power of `share` in that.

        A stiff mode forgets in proportion to the step's share of the time, and a slow one as the kernel
        does. At the order 1 it would never, but there the defect of Radau's rule has no mean. That gives
        a factor 1 − α, which a first step's own roughness has already. Any of several terms may matter.
        """
        singularity = self._parts.events.singularity
        if singularity or self.aim.caution:
            return share ** (1 - max(*orders, singularity)), max(1 - singularity, 0.1) * 0.7
        slow = (max(1 - order, order * fresh) * share ** (1 - order) / 2 for order in orders if order < 1)
        return max([share, *slow]), 0.9

    def _growth(self, step: Step, sizes: Array) -> float:
        """How many times too long the step is for what grows. An equilibrium may stay, stable or not."""
        excess = self._parts.growth.excess(
            self.tracks[0].solved.system, step.span.length, min(map(min, self._orders))
        )
        if excess > 0.1 and (self._norms(step.values[1:] - step.values[0]) <= 1e-15 * sizes).all():
            return 0.0
        return excess

    def _predicted(self) -> Step | None:
        """A parabola through the latest step. The whole polynomial would stray too far."""
        step, rule = self.step, radau(2)
        if self._form.linear or step is None or step.span.fresh or self._control.time == self._control.origin:
            return None
        if self._control.proposal > 3 * step.span.length:
            return None
        return Step(step.span, rule, np.tensordot(step.rule.whole(rule.whole.nodes), step.values, 1))

    def _keep(self, step: Step) -> Step:
        span, events = step.span, self._parts.events
        for track in self.tracks:
            track.accept()
        self.step, size = step, self._norms.of_combinations(np.ones((1, 1)), step.values[-1:])[0]
        self.times.append(span.stop)
        if not size.max() < limits.NUMBER_SIZE:
            raise self._unbounded(size)
        if not (events.singularity or span.fresh):  # singular data may make it infinite at first
            self.peaks = np.maximum(self.peaks, size)
        if span.length > 1e-3 * span.stop:
            self._calm = self._norms.largest(step.values[-1:])
        if span.stop in events.jumps:
            self._control.jump()
        return step

    def _stuck(self, cause: SolveError | None) -> SolveError:
        """Why no step is short enough. Where the solution explodes, the companion may get there first."""
        t = self.times[-1]
        for track in self.tracks if t > self._control.origin else ():
            largest = self._norms.largest(track.value[None])
            if (largest > 1.5 * self._calm)[largest.argmax()] and self._is_unstable(track):
                return self._unbounded(largest)
        if isinstance(cause, OutOfRange):
            return SolveError(f"the solution leaves the range of a formula at t = {t:.6g}: {cause}.")
        reason = cause or "it changes faster than any step can follow"
        return SolveError(
            f"the solution cannot be continued beyond t = {t:.6g}: {reason}. Look for a formula that is "
            "singular there or jumps with the solution, and smooth it."
        )

    def _is_unstable(self, track: Track) -> bool:
        solved, h = track.solved, self._control.last_step
        return (
            math.isfinite(h)
            and self._parts.growth.excess(solved.system, h, min(map(min, self._orders))) > 1e-6
        )

    def _unbounded(self, sizes: Array) -> SolveError:
        name = self._form.names[int(np.nan_to_num(sizes, nan=np.inf).argmax())]
        return SolveError(
            f"{name} grows without bound near t = {self.times[-1]:.6g}, where it has reached "
            f"{sizes.max():.2g}. End the run before that, or limit the growth in the model."
        )
