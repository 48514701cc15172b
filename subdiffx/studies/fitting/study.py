"""One fit, from its input to its result."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from subdiffx.expressions.parser import formula
from subdiffx.io.cases.case import Case
from subdiffx.io.cases.output import Label
from subdiffx.measurements.section import Experiment
from subdiffx.problem.problem import Problem
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.temporal.grid import horizon
from subdiffx.studies.fitting.analysis import Analysis, analysed
from subdiffx.studies.fitting.data.assembly import observations
from subdiffx.studies.fitting.data.sources import experiments_of, with_spectral_headings
from subdiffx.studies.fitting.likelihood import Likelihood
from subdiffx.studies.fitting.minimum.check import classical_minimum
from subdiffx.studies.fitting.model.campaign import Campaign
from subdiffx.studies.fitting.model.parameters import free_parameters, table_rows, with_values
from subdiffx.studies.fitting.model.variants import Variant, constant_using, covering, variant
from subdiffx.studies.fitting.options import FitOptions
from subdiffx.studies.fitting.report.overlay import Overlay
from subdiffx.studies.fitting.report.summary import summary
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.statistics.comparison import against_classical


class FitStudy:
    """Creating it reads the data on rank 0 and checks the input. Collective.

    Attributes:
        experiments: On the other ranks, they lack their files.
        variants: One for each experiment, with a grid that covers its data.
    """

    def __init__(self, common: Variant, case: Case | None, data: Any, options: FitOptions) -> None:
        self.options = options
        self.comm, self._case, whole = common.problem.domain.mesh.comm, case, list[Experiment]()

        def listed() -> list[Experiment]:
            whole.extend(experiments_of(data, case and case.data, case.path.parent if case else Path()))
            whole[:] = map(with_spectral_headings, whole) if common.wave else whole
            if len({each.is_spectrum for each in whole}) > 1:
                raise InputError("data: some experiments have times and some frequencies. Fit them apart.")
            return [replace(each, files=[]) for each in whole]

        outlines = on_root(self.comm, listed)
        self.experiments = whole or outlines
        variants = [variant(common, each, case) for each in self.experiments]
        named = {each.name: each.problem for each in variants}
        self.free = free_parameters(
            common.problem, options.free, options.bounds, options.default_bounds, named
        )
        self._require_action(variants)
        if case and case.response and not variants[0].wave:
            case.time  # noqa: B018  # it refuses data in time if there is no [time]
        problems, observed = [v.problem for v in variants], [v.observed for v in variants]
        how = options.weights, options.errors == "plain", variants[0].wave
        self.data = points = on_root(self.comm, lambda: observations(whole, problems, observed, *how))
        # The smoothing settles all of a table but a straight line.
        needed = len(self.free) - sum(len(rows) - 2 for rows in table_rows(self.free).values())
        if points.count <= needed:
            raise InputError(
                f"data: {points.count} point(s) cannot determine {needed} parameter(s) with "
                "their errors. Add measurements, or free fewer parameters."
            )
        self.variants = [
            each
            if each.wave
            else replace(each, time=covering(each.time, float(points.times[points.of(index)].max())))
            for index, each in enumerate(variants)
        ]
        self._notes = points.warnings + [
            f"the data go on past time.end = {horizon(old.time):g}, so the run was extended to "
            f"{horizon(new.time):g}. Check that both use one unit of time."
            for old, new in zip(variants, self.variants, strict=True)
            if new.time is not old.time
        ]

    def fitted(self, compare: bool) -> Fit:
        """With `compare`, the same model is also fitted at α = 1."""
        data, names, classical = self.data, [each.name for each in self.variants], None
        with one_thread():
            campaign = Campaign.of(self.variants, data, self.free)
            analysis = campaign.led(lambda leader: analysed(leader, self.options, names))
            notes, free, errors = self._notes + analysis.notes, analysis.free, analysis.errors
            try:
                if compare and (rival := campaign.classical(errors.point.values)):
                    classical = rival.led(classical_minimum)
            except (InputError, SolveError) as error:
                notes.append(f"there is no comparison with α = 1, since that fit failed: {error}")
        verdict = on_root(self.comm, lambda: classical and against_classical(free, errors, classical, data))
        document = on_root(self.comm, lambda: summary(analysis, data))
        document |= {"classical": verdict, "warnings": list(dict.fromkeys(notes))}

        numbers = [index for index, parameter in enumerate(free) if not parameter.table]
        intervals = {free[index].name: analysis.intervals[index] for index in numbers}
        intervals |= {
            name: interval for name, (_, interval) in analysis.events.items() if name not in intervals
        }
        overlay = Overlay(
            data,
            analysis.minimum.computed,
            analysis.bands,
            classical.curves if classical else None,
            self.variants[0].output.labels | ({"t": Label("frequency")} if data.is_spectrum else {}),
            {name: interval.profile for name, interval in intervals.items() if len(interval.profile) > 1},
        )
        draws = analysis.posterior.draws.T if analysis.posterior else ()
        return Fit(
            {free[index].name: float(errors.point.values[index]) for index in numbers},
            {free[index].name: float(errors.stderr[index]) for index in numbers},
            errors.correlations[numbers][:, numbers],
            self._fitted_problem(analysis),
            campaign.solutions[0],
            document,
            {name: solution for name, solution in zip(names, campaign.solutions, strict=True) if name},
            overlay,
            {parameter.name: column for parameter, column in zip(free, draws, strict=False)},
            Likelihood(self.variants, data, analysis),
        )

    def _fitted_problem(self, analysis: Analysis) -> Problem:
        first = self.variants[0]
        acting = first.acting(analysis.free)
        values = analysis.minimum.point.values[acting].tolist()
        return with_values(first.problem, [analysis.free[index] for index in acting], values)

    def _require_action(self, variants: list[Variant]) -> None:
        """Refuse a free number that acts nowhere, or that something was computed from once and for all."""
        acting = {index for each in variants for index in each.acting(self.free).tolist()}
        for index, parameter in enumerate(self.free):
            if key := next(self._computed_from(index, variants), None):
                raise refusal(
                    "free",
                    parameter.name,
                    f"{key} depends on it, but keeps its value during a fit. Give that a number, or use free "
                    "parameters directly in the model's and the boundary's expressions.",
                )
            if index not in acting:
                own = f"{variants[0].name}.{parameter.name}"
                raise refusal(
                    "free", parameter.name, f"every experiment has its own. Free those, such as {own}."
                )

    def _computed_from(self, index: int, variants: list[Variant]) -> Iterator[str]:
        """The keys of the case's constants, and of the data's formulas, that use one free number."""
        parameter = self.free[index]
        if self._case and (key := constant_using(self._case, parameter.path)):
            yield key
        if not parameter.is_named:
            return
        name, known = parameter.path[-1], variants[0].problem.parameters
        for experiment, each in zip(self.experiments, variants, strict=True):
            if parameter.experiment is None:  # a setting is computed from the shared values
                for setting, given in experiment.settings.items():
                    key = f"{experiment.key}.set.{setting}"
                    if isinstance(given, str) and name in formula(key, given, known).parameters:
                        yield key
            if index in each.acting(self.free):
                columns = [*chain(*experiment.formulas.values()), experiment.rows]
                yield from (column.key for column in columns if column and name in column.uses(known))
