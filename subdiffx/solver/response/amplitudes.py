"""The complex amplitude of each series at some frequencies, on one mesh."""

from typing import Any

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.expressions.separation import multiplied_out
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.analysis import split
from subdiffx.forms.general.integrals import StageValues, factors_at
from subdiffx.forms.general.linear import LinearModel, without_matrices
from subdiffx.forms.general.weak_form import WeakForm
from subdiffx.problem.observed import Observed
from subdiffx.problem.problem import Problem
from subdiffx.problem.wave import Wave, complex_values
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.cache import Cache
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.runtime.threads import one_thread
from subdiffx.solver.method import Method
from subdiffx.solver.response.driven import driven
from subdiffx.solver.seam import Readings
from subdiffx.solver.series import Series
from subdiffx.solver.transfer.function import EPSILON, ModelTransfer, PointResponses
from subdiffx.solver.transfer.growth import may_grow
from subdiffx.solver.transfer.inputs import RATE, InputProfiles, feeding
from subdiffx.solver.transfer.rounding import rounding_errors

ACCURACY = 1e-8  # of a basis, relative to each amplitude: difference quotients of a fit rely on it
FAINTEST = 1e-10  # of the terms that add up to an amplitude: below this it is rounding, and held to no more
_OF_BASIS = 1e-12  # the same for a basis
_MOST_VECTORS = 600
_ROUNDS_PER_SHIFT = 5  # then the shift moves to the worst frequency. Empirical.
_NOTABLE = 1e-6  # rounding beyond this share of the field gets a warning
_OVERESTIMATE = 10.0  # about that of the rounding in a flux, as measured on uniform intervals
_PERIODS = 100  # of the slowest wave: growth that takes longer to show does not spoil a measurement


class Amplitudes:
    """A unit wave cos(2π f t) in the input makes each series Re(amplitude · exp(2πi f t)). Collective.

    Problems that differ in numbers alone may share a `cache`. A `degree` replaces the method's.

    Attributes:
        series: The amplitudes at the wave's frequencies, by name. The wave's own formulas come last.
        floors: The sizes below which those of the model are rounding.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        observed: Observed,
        wave: Wave,
        cache: Cache | None = None,
        degree: int | None = None,
    ) -> None:
        self.problem, self.method, self.frequencies = problem, method, wave.frequencies
        self.discrete = discrete = Discrete(problem, degree or method.degree, observed, cache)
        self._form = form = WeakForm(driven(discrete, problem, wave.input), 1.0)
        if reason := without_matrices(form):
            raise InputError(f"this model has no frequency response, since {reason}.")
        model, self._notes = LinearModel(discrete, form), list[str]()
        self._columns = self._linear_columns(model)
        formulas = wave.formulas(discrete.statement.symbols, self._columns)

        profiles = InputProfiles.none(model, 1)
        for row, balance in enumerate(form.species):
            for term, profile, time in balance.loads.parts.products:
                load = factors_at(term.datum, time, np.zeros(1)) * profile
                profiles.add(slice(1), row, balance.loads.of_term(term, load[None]))
        for index, datum, factor in feeding(model):
            profiles.supplies[0, RATE, index] += factor * factors_at(datum, datum.node, np.zeros(1))[0]
        z = 2j * np.pi * self.frequencies
        with one_thread():
            typical = float(np.sqrt(abs(z).min() * abs(z).max()))
            self._transfer = transfer = ModelTransfer(
                discrete, model, profiles, method.petsc, typical, reuse=True
            )
            self._sampled = self._converged(z) if transfer.basis else transfer.at(z)
        values = self._sampled.values[:, 0]
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise SolveError(f"the response is infinite at the frequency {self.frequencies[~finite][0]:g}.")

        self.series = {name: real + 1j * imaginary for name, real, imaginary in self._named(values)}
        self.floors = self._floors(values)
        known = {"s": z, "frequency": self.frequencies + 0j}
        for name, formula in formulas.items():
            found = complex_values(formula.node, known | self.series)
            self.series[name] = np.broadcast_to(found, z.shape).astype(complex)
            if not np.isfinite(self.series[name]).all():
                self.series[name][~np.isfinite(self.series[name])] = complex(np.nan, np.nan)
                self._notes.append(
                    f"{formula.key} is undefined at some frequencies, where it is not a number."
                )
        self.series = {name: self.series[name] for name in (*self._columns, *wave.series)}

    def fields(self, index: int) -> ComplexArray:
        """The amplitudes at one of the frequencies, as (species, owned nodes)."""
        sampled = self._sampled
        one = PointResponses(sampled.points[[index]], sampled.coordinates[[index]], sampled.values[[index]])
        real, imaginary = (self._transfer.field(one, np.full((1, 1), weight)) for weight in (1 + 0j, -1j))
        return real + 1j * imaginary

    def notes(self) -> list[str]:
        """What the user should know before trusting the result. Collective."""
        transfer, form, lowest = self._transfer, self._form, int(self.frequencies.argmin())
        notes = [*self.discrete.cache.notes, *self._notes, *transfer.notes()]
        sizes = transfer.channels.quantities(self._sampled.values[lowest, 0])[transfer.channels.fields]
        if (transfer.rounding(self._sampled.points[lowest], sizes) > _NOTABLE * sizes)[sizes > 0].any():
            notes.append(
                f"rounding may show at the frequency {self.frequencies[lowest]:g}, which is very low for the "
                "smallest or the most conductive cells. Use fewer cells, or leave it out."
            )
        notes += self._rounded_fluxes(lowest)
        if may_grow(transfer, _PERIODS / self.frequencies[lowest]):
            notes.append(
                "the model's reactions or its boundary may make it grow without bound. Then it never settles "
                "to these amplitudes, which are only the values of its transfer function. Check with a run."
            )
        at_rest = StageValues(form.names, np.zeros(1), np.zeros((1, len(form.names), form.layout.local)))
        for flow in form.flows:
            flow.look(at_rest)
        return list(dict.fromkeys([*notes, *(flow.warning() for flow in form.flows if flow.too_large)]))

    def summary(self) -> dict[str, Any]:
        space = self.discrete.space
        topology = space.mesh.topology
        return {
            "ranks": space.comm.size,
            "cells": topology.index_map(topology.dim).size_global,
            "unknowns": space.global_size * len(self.discrete.spaces),
            "degree": int(self.method.degree),
            **self._transfer.summary(),
        }

    def _rounded_fluxes(self, point: int) -> list[str]:
        """A flux that is only faint, as at the far side of a slab, is no fault of rounding."""
        transfer, values = self._transfer, self._sampled.values[:, 0]
        if not transfer.model.fluxes:
            return []
        fluxes = transfer.channels.fluxes
        errors, sizes = rounding_errors(transfer, self._sampled, point)[fluxes], abs(values[point, fluxes])
        least = np.maximum(
            _OVERESTIMATE * _NOTABLE * sizes, EPSILON * self._natural_sizes(values)[point, fluxes]
        )
        if not (spoilt := errors > least).any():
            return []
        share = (errors[spoilt] / np.maximum(sizes[spoilt], 1e-300)).max()
        return [
            f"rounding may spoil a flux and its inflow by up to {share:.2g} of their size at the frequency "
            f"{self.frequencies[point]:g}, where the body is all but uniform. Use fewer cells or a lower "
            "diffusivity, or leave the frequency out."
        ]

    def _linear_columns(self, model: LinearModel) -> list[str]:
        """Those that have an amplitude: a wave in u must make a wave of the same frequency in them."""
        report, left_out = self.discrete.report, set[str]()
        for name, formula in (report.integrals | report.series).items():
            _, factors, rest = split(formula.node)
            uses_others = name in report.series and not left_out.isdisjoint(formula.node.unknowns)
            by_fields = name in report.integrals and multiplied_out(formula.node) is None
            if rest.unknowns or uses_others or by_fields or any(f.in_time for f in factors.values()):
                left_out.add(name)
                self._notes.append(f"{formula.key} is left out, since it is not linear with steady factors.")
        for column in report.described:
            if (
                column.kind == "inflow"
                and column.species is not None
                and not model.own_kernels[column.species]
            ):
                left_out.add(column.name)
        return [name for name in report.columns if name not in left_out]

    def _named(self, values: ComplexArray) -> list[tuple[str, Array, Array]]:
        """The real and the imaginary part of each column, which is affine in the readings."""
        real, imaginary, constant = (
            self._columns_of(part) for part in (values.real, values.imag, 0 * values.real)
        )
        return [
            (name, real[name] - constant[name], imaginary[name] - constant[name]) for name in self._columns
        ]

    def _columns_of(self, values: Any) -> dict[str, Array]:
        readings: list[Readings] = self._transfer.channels.readings(values)
        return Series(self.discrete).named(np.ones(len(values)), readings, None)

    def _floors(self, values: ComplexArray) -> dict[str, Array]:
        channels = self._transfer.channels
        sizes = np.zeros(values.shape)
        sizes[:, : channels.fields.start] = FAINTEST * self._natural_sizes(values)[:, : channels.fields.start]
        return {name: abs(real) for name, real, _ in self._named(sizes + 0j)}

    def _natural_sizes(self, values: ComplexArray) -> Array:
        channels = self._transfer.channels
        return channels.natural_sizes(
            channels.quantities(values)[:, channels.fields], 2j * np.pi * self.frequencies
        )

    def _converged(self, z: ComplexArray) -> PointResponses:
        """On a basis that is grown until no amplitude changes. An earlier trial's may only be confirmed."""
        transfer, channels, basis = self._transfer, self._transfer.channels, self._transfer.basis
        assert basis is not None
        inherited = basis.size if transfer.inherits else None
        sampled, excess, rounds = transfer.at(z), np.full(z.size, 1 / ACCURACY), 0
        while basis.size <= _MOST_VECTORS:
            rounds, worst = rounds + 1, int(np.nan_to_num(excess, nan=np.inf).argmax())
            wrong = np.flatnonzero(~(excess < min(1e-2 * excess[worst], 0.1)))
            some = np.union1d(wrong[np.linspace(0, wrong.size - 1, 4).astype(int)], worst)
            weights = np.eye(z.size)[some, :, None] * np.exp(1j * (rounds + some))[:, None, None]
            shift = float(abs(z[worst])) if rounds % _ROUNDS_PER_SHIFT == 0 and excess[worst] > 1e3 else None
            transfer.grow(sampled, weights, float(excess[worst]), shift)
            earlier, sampled = sampled, transfer.at(z)
            values = sampled.values[:, 0]
            allowed = np.maximum(
                ACCURACY * channels.quantities(values), _OF_BASIS * self._natural_sizes(values)
            )
            changes = channels.quantities(values - earlier.values[:, 0])
            if (excess := (changes / np.maximum(allowed, 1e-300)).max(axis=1)).max() <= 1:
                if earlier.coordinates.shape[2] != inherited:
                    return sampled
                basis.truncate(earlier.coordinates.shape[2])
                return earlier
        raise SolveError(
            f"the response at the frequency {self.frequencies[excess.argmax()]:g} does not settle on "
            f"a basis of {_MOST_VECTORS} vectors. Ask for a narrower range of frequencies at a time."
        )
