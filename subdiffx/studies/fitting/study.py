"""One fit, from its input to its result."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from subdiffx.expressions.parser import formula
from subdiffx.io.cases.case import Case
from subdiffx.measurements.section import Experiment
from subdiffx.runtime.errors import InputError, SolveError, refusal
from subdiffx.runtime.parallel import on_root
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.temporal.grid import horizon
from subdiffx.studies.fitting.data.assembly import observations
from subdiffx.studies.fitting.data.sources import experiments_of
from subdiffx.studies.fitting.minimum.check import Minimum, checked_minimum
from subdiffx.studies.fitting.minimum.classical import Classical, classical_minimum
from subdiffx.studies.fitting.model.campaign import Campaign
from subdiffx.studies.fitting.model.parameters import Bounds, free_parameters, with_values
from subdiffx.studies.fitting.model.variants import Variant, constant_using, covering, variant
from subdiffx.studies.fitting.report.overlay import Overlay
from subdiffx.studies.fitting.report.summary import summary
from subdiffx.studies.fitting.result import Fit
from subdiffx.studies.fitting.statistics.comparison import comparison
from subdiffx.studies.fitting.statistics.diagnosis import diagnosis, require_explanation
from subdiffx.studies.fitting.statistics.uncertainty import uncertainty


class FitStudy:
    """Creating it reads the data on rank 0 and checks the input. Collective.

    Attributes:
        experiments: On the other ranks, they lack their files.
        variants: One for each experiment, with a grid that covers its data.
    """

    def __init__(
        self,
        common: Variant,
        case: Case | None,
        data: Any,
        free: object,
        bounds: Bounds | None,
        weights: Mapping[str, float] | None,
    ) -> None:
        self.comm, self._case, whole = common.problem.domain.mesh.comm, case, list[Experiment]()

        def listed() -> list[Experiment]:
            whole.extend(experiments_of(data, case and case.data, case.path.parent if case else Path()))
            return [replace(each, files=[]) for each in whole]

        outlines = on_root(self.comm, listed)
        self.experiments = whole or outlines
        variants = [variant(common, each, case) for each in self.experiments]
        self.free = free_parameters(common.problem, free, bounds, {v.name: v.problem for v in variants})
        self._require_action(variants)
        problems, observed = [v.problem for v in variants], [v.observed for v in variants]
        self.data = points = on_root(self.comm, lambda: observations(whole, problems, observed, weights))
        if points.values.size <= len(self.free):
            raise InputError(
                f"data: {points.values.size} point(s) cannot determine {len(self.free)} parameter(s) with "
                "their errors. Add measurements, or free fewer parameters."
            )
        self.variants = [
            replace(each, time=covering(each.time, float(points.times[points.of(index)].max())))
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
        data, notes = self.data, list(self._notes)
        with one_thread():
            campaign = Campaign.of(self.variants, data, self.free)
            minimum = checked_minimum(campaign)
            point, free, work = minimum.point, campaign.free, campaign.work
            errors = on_root(self.comm, lambda: uncertainty(point, data))
            on_root(self.comm, lambda: require_explanation(free, minimum, errors, data))
            notes += on_root(self.comm, lambda: diagnosis(free, minimum, errors, data))
            notes += [note for solution in minimum.solutions for note in solution.summary["warnings"]]
            classical = self._classical(campaign, minimum, notes) if compare else None
        document = on_root(
            self.comm,
            lambda: (
                summary(free, minimum, errors, data)
                | {"classical": classical and comparison(free, point, errors, classical, data)}
            ),
        )
        names, problems = [parameter.name for parameter in free], []
        for each in self.variants:
            acting = each.acting(free)
            problems.append(
                with_values(each.problem, [free[i] for i in acting], point.values[acting].tolist())
            )
        labels = self.variants[0].output.labels
        return Fit(
            dict(zip(names, point.values.tolist(), strict=True)),
            dict(zip(names, errors.stderr.tolist(), strict=True)),
            errors.correlations,
            problems[0],
            minimum.solutions[0],
            document
            | work
            | {"check_difference": minimum.difference, "warnings": list(dict.fromkeys(notes))},
            {
                v.name: solution
                for v, solution in zip(self.variants, minimum.solutions, strict=True)
                if v.name
            },
            Overlay(data, minimum.computed, minimum.curves, classical.curves if classical else None, labels),
        )

    def _classical(self, campaign: Campaign, minimum: Minimum, notes: list[str]) -> Classical | None:
        try:
            return classical_minimum(campaign, minimum.point.values)
        except (InputError, SolveError) as error:
            notes.append(f"there is no comparison with α = 1, since that fit failed: {error}")
            return None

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
