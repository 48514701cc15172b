"""The random models of kinetics_kinds.py, solved to a tolerance and judged by kinetics_reference.py.

`python tests/support/kinetics_sweep.py FIRST LAST` prints a line for each seed, and `--help` says the rest.
Set SUBDIFFX_REFERENCES to a folder to keep the references from run to run.

The error is that in L² of each species at the requested times. It is relative to the species' largest norm
over the run, or to the norm of its range (highest less lowest value at each node) where that is less.
"""

import argparse
import math
import random
import re
import signal
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

import kinetics_reference
import numpy as np
from kinetics_kinds import INTERVALS, VESSELS, Draw
from kinetics_model import Model

KINDS = VESSELS + INTERVALS
# A fifth of the kinds is kept from whoever tunes the solver, to show how it does on what it has not seen.
HELD_OUT = frozenset(random.Random(21).sample(KINDS, len(KINDS) // 5))

MARGIN = 5  # the reference is at least this many times better than the tolerance
LOOSEST = 1e-3
_ADMITS_AN_ERROR = re.compile(r"(?<!mesh\.)tolerance|time error|error in time")


class Case(NamedTuple):
    """`redrawn` counts the earlier models of this seed that the reference could not vouch for."""

    seed: int
    model: Model
    tolerance: float
    frames_only: bool
    answers: list
    redrawn: int = 0

    def python(self):
        grid = f"sd.TimeGrid(times[-1], tolerance={self.tolerance!r})"
        solve = f"solution = sd.solve(problem, {grid}, frames=times, frames_only={self.frames_only})"
        return f"import subdiffx as sd\n\n{self.model.python()}\n{solve}\n"


class Outcome(NamedTuple):
    """`verdict` is "right", "WRONG" (in silence), "declined", "too slow" or "crashed"."""

    case: Case
    verdict: str
    seconds: float
    message: str = ""
    error: float = math.nan
    estimate: float = math.nan
    steps: int = 0

    def __str__(self):
        case, model = self.case, self.case.model
        return (
            f"{case.seed:4} {self.verdict:8} {kind_of(case.seed).__name__:16} α={model.alpha:<4} "
            f"tolerance {case.tolerance:.0e} error/tol {self.error / case.tolerance:<8.2g} "
            f"estimate/tol {self.estimate / case.tolerance:<8.2g} {self.steps:5} steps {self.seconds:5.2f} s "
            f"{self.message}"
        )


def kind_of(seed):
    return KINDS[seed % len(KINDS)]


def is_physical(model, lowest, highest):
    """Whether values keep to their hulls, but for what coarse elements overshoot. A false branch does not."""
    low, high = np.transpose([one.hull for one in model.species.values()])
    slack = np.array([one.size for one in model.species.values()]) * (1 if model.cells else 0.01)
    return bool((lowest >= low - slack).all() and (highest <= high + slack).all())


def drawn(seed):
    """The seed's model, with a tolerance that its reference can vouch for."""
    for attempt in range(20):
        rng = np.random.default_rng([seed, attempt])
        tolerance, frames_only = float(f"{10 ** rng.uniform(-7, -3):.0e}"), bool(rng.random() < 0.3)
        model = kind_of(seed)(Draw(rng))
        answers = kinetics_reference.answers(model, tolerance / MARGIN)
        least = MARGIN * max((answer.uncertainty for answer in answers), default=math.inf)
        if least <= LOOSEST and all(is_physical(model, a.lowest, a.highest) for a in answers):
            if least > tolerance:
                tolerance = 10.0 ** math.ceil(math.log10(least))
            return Case(seed, model, tolerance, frames_only, answers, attempt)
    raise kinetics_reference.Unsolved(f"no model for the seed {seed}")


class _TooSlow(BaseException):
    """No handler of the solver's catches this."""


@contextmanager
def _limited(seconds):
    """A limit on the processor time, or none for 0."""

    def stop(*_):
        raise _TooSlow

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def judged(case, values, notes):
    """The verdict, the message and the error, for values as (times, nodes, species) and a run's warnings."""
    error, uncertainty = min((a.distance(case.model, values), a.uncertainty) for a in case.answers)
    if admitted := [note for note in notes if _ADMITS_AN_ERROR.search(note)]:
        return "declined", admitted[0], error
    if not is_physical(case.model, values, values):
        return "WRONG", "a false branch", error
    return "right" if error <= case.tolerance + uncertainty else "WRONG", "", error


def trial(seed, limit=0):
    import subdiffx as sd  # The references alone need no solver.

    case, names = drawn(seed), {}
    model, started = case.model, time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=sd.AccuracyWarning), _limited(limit):
            exec(case.python(), names)
    except sd.SolveError as error:
        return Outcome(case, "declined", time.process_time() - started, str(error))
    except _TooSlow:
        return Outcome(case, "too slow", limit)
    except Exception as error:
        return Outcome(case, "crashed", time.process_time() - started, repr(error))
    seconds, solution = time.process_time() - started, names["solution"]

    def nodal(t, name):
        field = solution.field(t, name) if len(model.species) > 1 else solution.field(t)
        return field.x.array[np.argsort(field.function_space.tabulate_dof_coordinates()[:, 0])]

    values = np.array([np.transpose([nodal(t, name) for name in model.species]) for t in model.times])
    summary = solution.summary
    verdict, message, error = judged(case, values, summary["warnings"])
    return Outcome(case, verdict, seconds, message, error, summary["time_error"], summary["steps"])


def statistics(outcomes):
    found = {"models": len(outcomes), **Counter(outcome.verdict for outcome in outcomes)}
    if solved := [outcome for outcome in outcomes if outcome.verdict in ("right", "WRONG")]:
        ratios = [outcome.error / outcome.case.tolerance for outcome in solved]
        found["median error / tolerance"] = float(np.median(ratios))
        found["largest error / tolerance"] = max(ratios)
        found["median steps"] = float(np.median([outcome.steps for outcome in solved]))
    found["processor seconds"] = round(sum(outcome.seconds for outcome in outcomes), 1)
    found["redrawn for the reference"] = sum(outcome.case.redrawn > 0 for outcome in outcomes)
    found["not right"] = dict(
        Counter(kind_of(o.case.seed).__name__ for o in outcomes if o.verdict != "right")
    )
    return found


def _show(seed):
    case = drawn(seed)
    print(case.python())
    for answer in case.answers:
        print(f"# The reference, ± {answer.uncertainty:.1e} of the scales {answer.scales}, by node:")
        for t, row in zip(case.model.times, answer.values, strict=True):
            for name, values in zip(case.model.species, row.T, strict=True):
                print(f"# {name}({t}) =", *(f"{value:.10g}" for value in values))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int, nargs="?", help="the first seed not to take; by default FIRST + 1")
    parser.add_argument("--kinds", nargs="+", help="only these kinds")
    parser.add_argument("--held-out", choices=["skip", "only", "too"], default="skip")
    parser.add_argument("--limit", type=float, default=30, help="processor seconds for one model; 0 for any")
    parser.add_argument("--show", action="store_true", help="print each model as a program, with its answer")
    parser.add_argument("--references", action="store_true", help="only compute the references")
    asked = parser.parse_args()
    wanted = {"skip": set(KINDS) - HELD_OUT, "only": HELD_OUT, "too": KINDS}[asked.held_out]
    wanted = [kind for kind in wanted if not asked.kinds or kind.__name__ in asked.kinds]
    outcomes = []
    for seed in range(asked.first, asked.last or asked.first + 1):
        if kind_of(seed) not in wanted:
            continue
        if asked.show:
            _show(seed)
        elif asked.references:
            started, case = time.process_time(), drawn(seed)
            print(
                f"{seed} {kind_of(seed).__name__} α={case.model.alpha} tolerance {case.tolerance:.0e} "
                f"± {max(answer.uncertainty for answer in case.answers):.0e} redrawn {case.redrawn} "
                f"{time.process_time() - started:.2f} s",
                flush=True,
            )
        else:
            outcomes.append(trial(seed, asked.limit))
            print(outcomes[-1], flush=True)
    if outcomes:
        print(statistics(outcomes))


if __name__ == "__main__":
    main()
