"""What an engine offers. Output, checkpoints, fits, studies and refinement see nothing else of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

from subdiffx.runtime.arrays import Array


@dataclass(frozen=True)
class Plan:
    """The times that a run steps through, with the estimate of its error if it chose them itself.

    A run that is given another's plan takes the same steps, so that results vary smoothly with the data.
    """

    times: Array
    error: float | None = None
    scheme: str = "bdf3-l2"
    switches: tuple[float, ...] = ()  # where these move with the data, the steps move with them
    degree: int | None = None  # in time


@dataclass(frozen=True)
class Batch:
    """Consecutive results, up to the end of step number `step`, which is at the time `reached`.

    Attributes:
        series: A row for each of `times`. For each species in turn, an engine gives the values of
            `Functionals.rows`, then the fluxes, then the inflows.
        fields: The owned entries of each species, as rows, at any time within the batch. It works until
            the next batch, and is collective.
    """

    step: int
    reached: float
    times: Array
    series: Array
    fields: Callable[[float], Array]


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
    def steps(self) -> int | None:
        """The number of steps to the end, if that is known beforehand."""

    @property
    def plan(self) -> Plan:
        """The steps. An engine that chooses them as it goes gives those that it has taken."""

    def start(self, times: Array, plan: Plan | None = None, *, only: bool = False) -> Array:
        """Prepare to report at `times`, and unless `only` at rows of its own choice too.

        Returns the times, each moved onto the grid if it is off by rounding alone.
        """

    def batches(self, rows: Array | None = None) -> Iterator[Batch]:
        """The results that are still to come, at all times or at some `rows`."""

    def state(self) -> dict[str, Array]:
        """All that is needed to go on after the latest batch, on any number of ranks.

        The last axis runs over the owned nodes in arrays named "field/…", and over the owned cells
        in "cells/…". The others are the same on all ranks.
        """

    def restore(self, step: int, state: dict[str, Array]) -> None:
        """Go on after `step` steps. The engine was started with the plan that it had then."""

    def notes(self) -> list[str]:
        """What the user should know before trusting the results so far."""

    def summary(self) -> dict[str, Any]:
        """Its part of summary.json, with "engine", "steps", "solves" and "factorizations"."""
