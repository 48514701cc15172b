"""The equations of a wave: the model's own operator, with the data's derivatives by the input as loads."""

import copy
from dataclasses import replace

from subdiffx.expressions.tree import ZERO, apply, unknown
from subdiffx.forms.discrete import Discrete
from subdiffx.forms.general.analysis import not_linear, split
from subdiffx.problem.data import Datum
from subdiffx.problem.equation import Equation
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import Problem
from subdiffx.runtime.errors import InputError, refusal, suggestion

_KEY = "response.input"


def driven(discrete: Discrete, problem: Problem, name: str) -> Discrete:
    """The discrete problem whose steady data are the amplitudes of a unit wave in the parameter `name`.

    All other data, and the initial data, only add to that wave.
    """
    if reason := not_linear(discrete.equations):
        raise InputError(f"this model has no frequency response, since {reason}. Linearise it by hand.")
    for reservoir in (one for equation in discrete.equations for one in equation.reservoirs if one.samples):
        raise InputError(
            f"this model has no frequency response, since {reservoir.key}.samples come at set times. "
            "Remove them, or give a flow in their place."
        )
    alike = [known for known in problem.parameters if known.casefold() == name.casefold()]
    if name not in problem.parameters and len(alike) != 1:
        advice = suggestion(name, problem.parameters) if problem.parameters else "Add it to [parameters]."
        raise refusal(_KEY, name, f"there is no such parameter. {advice}")
    path = "parameters", name if name in problem.parameters else alike[0]
    parametric, value = ParametricProblem(problem, [path]), [problem.parameters[path[1]]]
    symbolic = parametric.symbolic
    reservoirs = [reservoir for equation in symbolic.equations for reservoir in equation.reservoirs]
    coefficients = [datum for equation in symbolic.equations for datum in equation.coefficients()]
    for datum in (*coefficients, *(datum for one in reservoirs for datum in (one.volume, one.flow))):
        if parametric.enters(path, [datum]):
            raise refusal(_KEY, name, f"it enters {datum.key}. Name a parameter that only drives the model.")
    by_key, slopes = {datum.key: datum for datum in symbolic.data()}, []

    def of_wave(datum: Datum) -> Datum:
        slope = parametric.derivative(by_key[datum.key], path, value) if datum.key in by_key else ZERO
        if slope is None or slope.unknowns:
            raise refusal(_KEY, name, f"{datum.key} must be proportional to it, apart from terms without it.")
        if slope.in_time:
            raise refusal(_KEY, name, f"its factor in {datum.key} varies in time. The wave takes that part.")
        slopes.append(slope)
        kept = [apply("mul", factor, unknown(species)) for species, factor in split(datum.node)[1].items()]
        return replace(datum, node=apply("add", slope, *kept) if kept else slope)

    def with_wave(equation: Equation) -> Equation:
        return replace(
            equation,
            initial={region: replace(datum, node=ZERO) for region, datum in equation.initial.items()},
            source={region: of_wave(datum) for region, datum in equation.source.items()},
            boundary=tuple(replace(part, data=of_wave(part.data)) for part in equation.boundary),
            points=tuple(
                replace(p, rate=of_wave(p.rate), initial=_without(p.initial)) for p in equation.points
            ),
            reservoirs=tuple(
                replace(r, rate=of_wave(r.rate), feed=of_wave(r.feed)) for r in equation.reservoirs
            ),
        )

    found = copy.copy(discrete)
    found.equations = discrete.continuous(map(with_wave, discrete.statement.equations))
    if all(slope == ZERO for slope in slopes):
        raise refusal(
            _KEY,
            name,
            "no source, boundary condition or point rate changes with it, nor a reservoir's rate or feed. "
            "Use it in one.",
        )
    return found


def _without(amount: Datum) -> Datum:
    return replace(amount, node=ZERO)
