"""All the experiments of a fit as one function of the free values."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self, cast

import numpy as np

from subdiffx.problem.numbers import Entry, entries, is_order, with_numbers
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.runtime.parallel import agreed
from subdiffx.studies.fitting.data.observations import Observations
from subdiffx.studies.fitting.model.parameters import Free, table_rows
from subdiffx.studies.fitting.model.spectra import SpectrumTrials
from subdiffx.studies.fitting.model.trials import OrdinaryRun, Trials
from subdiffx.studies.fitting.model.variants import Variant

_RATES = ("diffusivity", "reaction", "source", "velocity", "transfer", "flux", "rate")

type AnyTrials = Trials | SpectrumTrials


class Campaign:
    """The `FittedFunction` of real models. Collective, but see `led`."""

    def __init__(
        self, trials: list[AnyTrials], acting: list[Indices], data: Observations, free: list[Free]
    ) -> None:
        """For each experiment, `acting` has the indices of the free values that its `trials` take."""
        self._trials, self._acting, self.data, self.free = trials, acting, data, free
        self.comm, self.failure, self._least, self.task = trials[0].comm, "", np.inf, "fitting"
        self._levels = data.levels(data.values)

    @classmethod
    def of(cls, variants: Sequence[Variant], data: Observations, free: list[Free]) -> Self:
        acting = [each.acting(free) for each in variants]
        trials = [
            (SpectrumTrials if each.wave else Trials)(each, data, index, [free[i] for i in own])
            for index, (each, own) in enumerate(zip(variants, acting, strict=True))
        ]
        campaign = cls(trials, acting, data, free)
        campaign.free = list(free)
        for members in [[i] for i, each in enumerate(free) if each.is_named] + [*table_rows(free).values()]:
            if campaign._must_be_positive(members):
                for index in members:
                    campaign.free[index] = replace(free[index], low=max(free[index].low, 0.0), positive=True)
        return campaign

    def classical(self, values: Array) -> "Campaign | None":
        """The same with every order at 1, to start near these values. None if that changes nothing."""
        problems = [trials.model.problem(own) for trials, own in self.each(values)]
        rivals = [_at_order_one(problem) for problem in problems]
        numbers = [entry for problem in problems for entry in entries(problem)]
        orders = [entry.given for entry in numbers if is_order(entry)]
        dropped = [_sets_orders_only(each, problems, rivals) for each in self.free]
        if not any(dropped) and all(isinstance(order, Real) and order == 1 for order in orders):
            return None
        # A rate has the unit 1/tᵅ, so this keeps its effect at the middle of the data.
        least = min((order for order in orders if isinstance(order, Real)), default=1.0)
        middle = np.median(self.data.times[self.data.times > 0])
        factor = (1 / (2 * np.pi * middle) if self.data.is_spectrum else middle) ** (float(least) - 1)
        kept, free = np.flatnonzero(np.logical_not(dropped)), []
        for index in kept.tolist():
            each = self.free[index]
            start = values[index] * (factor if _is_rate(each, numbers) else 1)
            free.append(replace(each, start=float(np.clip(start, each.low, each.high))))
        acting: list[Indices] = [np.flatnonzero(np.isin(kept, own)) for own in self._acting]
        theirs = [
            trials.of_rival(problem, [free[i] for i in own])
            for trials, problem, own in zip(self._trials, rivals, acting, strict=True)
        ]
        rival = Campaign(theirs, acting, self.data, free)
        rival.task = "fitting at α = 1"
        return rival

    @property
    def work(self) -> dict[str, int]:
        return {key: sum(trials.work[key] for trials in self._trials) for key in self._trials[0].work}

    @property
    def is_cheap(self) -> bool:
        return all(trials.are_cheap for trials in self._trials)

    @property
    def solutions(self) -> list[Any]:
        """Of the latest `ordinary` runs: each a `Solution`, or for a spectrum a `Response`."""
        return [trials.solution for trials in self._trials]

    def each(self, values: Array) -> Iterator[tuple[AnyTrials, Array]]:
        """Each experiment, with its share of the values."""
        return zip(self._trials, (values[acting] for acting in self._acting), strict=True)

    def refined(self, values: Array) -> Array | None:
        """See `Trials.refined`."""
        parts = [trials.refined(own) for trials, own in self.each(values)]
        if all(part is None for part in parts):
            return None
        pairs = zip(parts, self.each(values), strict=True)
        return np.concatenate(
            [trials.predicted(own) if part is None else part for part, (trials, own) in pairs]
        )

    def ordinary(self, values: Array) -> OrdinaryRun:
        """See `Trials.ordinary`."""
        computed, errors, remeshed = zip(*(t.ordinary(own) for t, own in self.each(values)), strict=True)
        return OrdinaryRun(np.concatenate(computed), max(errors), any(remeshed))

    def follow_ordinary(self, values: Array) -> None:
        for trials, own in self.each(values):
            trials.follow_ordinary(own)

    def led[T](self, task: Callable[["Campaign"], T]) -> T:
        """Run `task` on rank 0 alone, so that only one rank decides.

        It gets a stand-in for the campaign, each of whose methods calls the other ranks to help.
        """
        comm, result, failure = self.comm, None, None
        if comm.rank == 0:
            leader = _Leader(self)
            try:
                result = task(cast(Campaign, leader))
            except Exception as error:
                if leader.busy:
                    raise
                failure = error
            comm.bcast(None)
        else:
            while (order := comm.bcast(None)) is not None:
                getattr(self, order[0])(*order[1])
        with agreed(comm):
            if failure:
                raise failure
        shared: T = comm.bcast(result)
        return shared

    def begin(self, task: str) -> None:
        """Name the work in the lines of progress."""
        self.task = task

    def predicted(self, values: Array) -> Array | None:
        if (computed := self._joined("predicted", values)) is None:
            return None
        if not np.isfinite(computed).all():
            self.failure = "a measured series had no value."
            return None
        misfit = np.linalg.norm(self.data.levels(computed) - self._levels) / np.linalg.norm(
            self.data.level_sizes
        )
        self._least = min(self._least, float(misfit))
        activity.report(
            f"{self.task}: {self.work['trials']:,} trials, residual {100 * self._least:.3g} % of the data"
        )
        return computed

    def curves(self, values: Array) -> Array | None:
        return self._joined("curves", values)

    def events(self, values: Array) -> Array | None:
        return self._joined("events", values)

    def derivatives(self, values: Array, scales: Array) -> Array | None:
        return self._derivatives("derivatives", values, scales)

    def curve_derivatives(self, values: Array, scales: Array) -> Array | None:
        return self._derivatives("curve_derivatives", values, scales)

    def _derivatives(self, result: str, values: Array, scales: Array) -> Array | None:
        blocks = []
        for trials, acting in zip(self._trials, self._acting, strict=True):
            try:
                with activity.heard_by(None):
                    own = getattr(trials, result)(values[acting], scales[acting])
            except (InputError, SolveError):
                own = None
            if own is None:
                return None
            blocks.append(np.zeros((len(own), values.size)))
            blocks[-1][:, acting] = own
        return np.vstack(blocks)

    def renewed(self, values: Array) -> bool:
        with activity.heard_by(None):
            return any([trials.renewed(own) for trials, own in self.each(values)])  # noqa: C419

    def replanned(self, values: Array) -> bool:
        """Choose the time steps that suit these values. False if they do not matter."""
        return any([trials.replan(own) for trials, own in self.each(values)])  # noqa: C419

    def _joined(self, result: str, values: Array) -> Array | None:
        try:
            with activity.heard_by(None):
                return np.concatenate([getattr(trials, result)(own) for trials, own in self.each(values)])
        except (InputError, SolveError) as error:
            self.failure = str(error)
            return None

    def _must_be_positive(self, members: list[int]) -> bool:
        """An entry of [parameters] or a table must, if the problem refuses small negative values for it.

        No tree can tell that: whether a + b·x is a valid diffusivity depends on the mesh, and on b.
        """
        values = np.array([each.start for each in self.free])
        if self.free[members[0]].positive or values[members].min() <= 0:
            return False
        values[members] *= -1e-3
        return any(trials.refuses(own) for trials, own in self.each(values))


def _at_order_one(problem: Problem) -> Problem:
    return with_numbers(problem, [(entry.path, 1) for entry in entries(problem) if is_order(entry)])


def _sets_orders_only(parameter: Free, problems: list[Problem], at_order_one: list[Problem]) -> bool:
    """Whether it is an order, or enters the equations only while their orders are open."""

    def enters(problem: Problem) -> bool:
        return ParametricProblem(problem, [parameter.path]).enters(parameter.path)

    if parameter.table:
        return False
    return parameter.is_order or (any(map(enters, problems)) and not any(map(enters, at_order_one)))


def _is_rate(parameter: Free, numbers: list[Entry]) -> bool:
    """Whether it is a rate, or a named parameter that stands alone for one."""
    rates = [entry for entry in numbers if entry.key in _RATES]
    if parameter.is_named:
        return any(isinstance(entry.given, str) and entry.given == parameter.path[-1] for entry in rates)
    return any(entry.path == parameter.path for entry in rates)


class _Leader:
    """The campaign on rank 0. Its attributes are read there, and its methods run on all ranks."""

    def __init__(self, campaign: Campaign) -> None:
        self._campaign, self.busy = campaign, False

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._campaign, name)

        def together(*arguments: Any) -> Any:
            self.busy = True
            self._campaign.comm.bcast((name, arguments))
            result = member(*arguments)
            self.busy = False
            return result

        return together if callable(member) else member
