"""What an engine offers. Output, checkpoints, fits, studies and refinement see nothing else of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from subdiffx.runtime.arrays import Array


class Declined(Exception):
    """An engine has found that it cannot meet the tolerance, before it gave any result. The text says why."""


@dataclass(frozen=True)
class Plan:
    """The times that a run steps through, with the estimate of its error if it chose them itself.

    A run that is given another's plan takes the same steps, so that results vary smoothly with the data.
    An engine that checks even such a run, and may refine it, leaves that out if the plan is `frozen`.
    If results are then smooth enough for difference quotients, `difference_step` is the relative change
    of a value to take for them.
    """

    times: Array
    error: float | None = None
    scheme: str = "bdf3-l2"
    switches: tuple[float, ...] = ()  # where these move with the data, the steps move with them
    degree: int | None = None  # in time
    frozen: bool = False
    difference_step: float | None = None


@dataclass(frozen=True)
class Readings:
    """What an engine reads off one species at some times. Each array has a row for each time.

    Attributes:
        functionals: A column for each of `Functionals.rows`.
        fluxes, inflows: A column for each of `Observed.fluxes`.
    """

    functionals: Array
    fluxes: Array
    inflows: Array

    @classmethod
    def at_start(cls, functionals: Array, parts: int) -> "Readings":
        """At t = 0 nothing has come in through the `parts` yet, and a flux may be infinite."""
        return cls(functionals, np.full((1, parts), np.nan), np.zeros((1, parts)))


@dataclass(frozen=True)
class EngineState:
    """All that an engine needs to go on after its latest batch, on any number of ranks.

    Checkpoints store the names in it, so each engine spells them out. They are a file format.

    Attributes:
        arrays: The last axis runs over the owned nodes in those named "field/…", and over the owned
            cells in "cells/…". The others are the same on all ranks.
        record: Numbers, texts and lists of them, as JSON can hold them. The same on all ranks.
    """

    arrays: dict[str, Array]
    record: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Batch:
    """Consecutive results, up to the end of step number `step`, which is at the time `reached`.

    Attributes:
        readings: Those of each species at the `times`.
        fields: The owned entries of each species, as (species, nodes), at any time within the batch.
        read: The readings of each species at any rising times after `knots[0]`, up to `reached`.
            A flux is NaN where the engine cannot tell it, as right after a jump of the data.
            Like `fields`, it works until the next batch, and is collective.
        knots: The time that the batch before reached, and then the ends of this one's steps. Between two
            knots a series is as smooth as a polynomial of low degree. Empty in the batch of t = 0.
    """

    step: int
    reached: float
    times: Array
    readings: list[Readings]
    fields: Callable[[float], Array]
    read: Callable[[Array], list[Readings]] = lambda times: []
    knots: Array = field(default_factory=lambda: np.zeros(0))


class Engine(Protocol):
    """A solver in time, made from a `Discrete`, a `TimeGrid`, a `Method` and `Timings`. All collective.

    Creating one checks all input, and `start` does the costly preparations.
    """

    @property
    def saves(self) -> bool:
        """Whether its steps are worth a checkpoint."""

    @property
    def stepped(self) -> bool:
        """Whether its results depend on the steps. They do not where all is in closed form."""

    @property
    def adaptive(self) -> bool:
        """Whether it chooses its steps as it goes, by the solution.

        Then its plan is whole only at the end, and suits only nearby data. To refine it in time is to
        lower its tolerance. An engine that is not adaptive has its whole plan after `start`.
        """

    @property
    def defers_initial(self) -> bool:
        """Whether it projects the initial data only if the row at t = 0 is asked for.

        A caller that has that row from an earlier run then saves a solve by leaving it out.
        """

    @property
    def steps(self) -> int | None:
        """The number of steps to the end, to show progress by. None if it is not known beforehand."""

    @property
    def plan(self) -> Plan:
        """The steps. An engine that chooses them as it goes gives those that it has taken."""

    def start(
        self, times: Array, plan: Plan | None = None, *, only: bool = False, throughout: bool = False
    ) -> Array:
        """Prepare to report at `times`, and unless `only` at rows of its own choice too.

        With `throughout`, series will be read between the rows too, so the tolerance is to hold there.

        Returns the times, each moved onto the grid if it is off by rounding alone.
        """

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        """The results that are still to come, at all times or at some `rows`."""

    def state(self) -> EngineState:
        """That after the latest batch."""

    def restore(self, step: int, saved: EngineState) -> None:
        """Go on after `step` steps. The engine was started with the plan that it had then."""

    def notes(self) -> list[str]:
        """What the user should know before trusting the results so far."""

    def summary(self) -> dict[str, Any]:
        """Its part of summary.json, with "engine", "steps", "solves" and "factorizations"."""
