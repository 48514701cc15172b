"""Ladders of runs with ever more steps, and the time at which each passes a given error."""

import time
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

import subdiffx as sd
from benchmarks.schemes import Scheme
from subdiffx.runtime.arrays import Array

TOLERANCES = (1e-6, 1e-9)
KINDS = ("at t = 1", "maximum over time")
_PROGRESS = 1.5  # an error that twice the steps divide by less than this has stalled


class Judge(Protocol):
    def error(self, t: float, field: Array) -> float: ...


@dataclass(frozen=True)
class Rung:
    steps: int
    seconds: float
    errors: tuple[float, float]  # of both KINDS


type Ladders = dict[str, list[list[Rung]]]  # for each scheme, a ladder for each of its gradings


@dataclass(frozen=True, order=True)
class Arrival:
    """The cost of an error. If the ladder stalls above it, the cost is infinite."""

    seconds: float
    least_error: float
    steps: float
    extrapolated: bool


def rung(scheme: Scheme, problem: sd.Problem, reference: Judge, steps: int, throughout: bool = True) -> Rung:
    """One run, from a finished mesh to the final field. The clock stops while errors are measured."""
    watched = {*range(1, 9), *(2**k for k in range(steps.bit_length())), *(steps * np.arange(32) // 32)}
    errors, seconds = [], -time.process_time()
    for step, (t, field) in enumerate(scheme(problem, steps), 1):
        if throughout and step in watched and step < steps:
            seconds += time.process_time()
            errors.append(reference.error(t, field()))
            seconds -= time.process_time()
    final = field()
    seconds += time.process_time()
    errors.append(reference.error(t, final))
    return Rung(steps, seconds, (errors[-1], float(np.max(errors))))


def ladder(scheme: Scheme, problem: sd.Problem, reference: Judge, patience: float) -> list[Rung]:
    """Double the steps until no error is left to gain, or a run takes more seconds than `patience`."""
    rungs = [rung(scheme, problem, reference, steps) for steps in (16, 32)]
    while rungs[-1].seconds < patience and not _finished(*rungs[-2:]):
        rungs.append(rung(scheme, problem, reference, 2 * rungs[-1].steps))
    return rungs


def arrival(rungs: list[Rung], kind: int, tolerance: float) -> Arrival:
    """On the straight line, in logarithms, through the rungs around the tolerance or through the last two."""
    least = min(rung.errors[kind] for rung in rungs)
    if all(rung.errors[kind] <= tolerance for rung in rungs):
        return Arrival(rungs[0].seconds, least, rungs[0].steps, False)
    *_, (coarse, fine) = (pair for pair in pairwise(rungs) if pair[0].errors[kind] > tolerance)
    gain, beyond = coarse.errors[kind] / fine.errors[kind], fine.errors[kind] > tolerance
    if beyond and gain < _PROGRESS:
        return Arrival(np.inf, least, np.inf, True)
    doublings = np.log(coarse.errors[kind] / tolerance) / np.log(gain)
    if beyond:  # as if every further step cost what the last run's did
        return Arrival(fine.seconds * 2 ** (doublings - 1), least, coarse.steps * 2**doublings, True)
    growth = fine.seconds / coarse.seconds
    return Arrival(coarse.seconds * growth**doublings, least, coarse.steps * 2**doublings, False)


def _finished(coarse: Rung, fine: Rung) -> bool:
    (final, largest), goal = fine.errors, min(TOLERANCES)
    return final <= goal and (largest <= goal or coarse.errors[1] < _PROGRESS * largest)
