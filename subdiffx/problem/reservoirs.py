"""Reading the reservoirs of a problem."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from subdiffx.expressions.branches import SAME_TIME
from subdiffx.expressions.parser import Symbols
from subdiffx.expressions.tree import ZERO
from subdiffx.problem.data import Data, Datum, constant_datum, datum, require_sign
from subdiffx.problem.equation import DEFAULT, BoundaryCondition, Equation, ReservoirBalance, Withdrawal
from subdiffx.problem.ingredients import Reservoir
from subdiffx.runtime.errors import InputError, missing, refusal, suggestion

_SAMPLES = "samples = { times = [20, 40], volume = 0.5 }"


def balance_of(name: str, given: Reservoir, symbols: Symbols) -> ReservoirBalance:
    key = f"reservoirs.{name}"
    volume = require_sign(constant_datum(f"{key}.volume", given.volume, symbols))
    return ReservoirBalance(
        name=name,
        key=key,
        volume=volume,
        initial=constant_datum(f"{key}.initial", given.initial, symbols),
        rate=_in_time(f"{key}.rate", given.rate, symbols),
        flow=require_sign(_in_time(f"{key}.flow", given.flow, symbols), or_zero=True),
        feed=_in_time(f"{key}.feed", given.feed, symbols),
        samples=tuple(_samples(f"{key}.samples", given.samples, volume, symbols)),
    )


def spelt_as_declared(part: BoundaryCondition, reservoirs: Mapping[str, Reservoir]) -> BoundaryCondition:
    """Capitals make no difference to a reservoir's name, since no two columns may differ in those alone."""
    if part.reservoir is None or part.reservoir in reservoirs:
        return part
    known = {name.casefold(): name for name in reservoirs}
    return replace(part, reservoir=known.get(part.reservoir.strip().casefold(), part.reservoir))


def require_joined(
    species: str, boundary: Sequence[BoundaryCondition], reservoirs: Mapping[str, Reservoir]
) -> None:
    """Each reservoir that a condition names is this species', and each of those is named."""
    mine = [name for name, given in reservoirs.items() if given.species in (None, species)]
    for part in boundary:
        if part.reservoir is None or part.reservoir in mine:
            continue
        if part.reservoir in reservoirs:
            owner = reservoirs[part.reservoir].species
            reason = f"it holds {owner}, and not {species}. Name it under [species.{owner}.boundary]."
        else:
            advice = suggestion(part.reservoir, reservoirs) if reservoirs else ""
            reason = f"there is no [reservoirs.{part.reservoir}]. {advice or 'Add it, with its volume.'}"
        raise refusal(f"{part.key}.reservoir", part.reservoir, reason, needs=["reservoirs"])
    for name in mine:
        if all(part.reservoir != name for part in boundary):
            remedy = f'Give a boundary reservoir = "{name}", or remove it.'
            key = f"reservoirs.{name}"
            raise InputError(f"[{key}] touches nothing. {remedy}", key=key, needs=["boundary", "species"])


def require_amounts(equation: Equation) -> None:
    """A reservoir's balance needs the amount that has crossed the boundary."""
    temperings = list(equation.storage[0].tempering.values())
    is_alike = all(not item.node.varies and item.node == temperings[0].node for item in temperings)
    is_whole = DEFAULT in equation.storage[0].tempering or temperings[0].node == ZERO
    if not (equation.storage[0].is_uniform and is_alike and is_whole):
        key = equation.reservoirs[0].key
        raise InputError(
            f"[{key}] balances amounts, which the equation conserves only if {equation.key}.alpha and "
            f"{equation.key}.tempering are the same everywhere and at all times. Make them so, and give what "
            f"varies to a term of [{equation.key}.memory].",
            key=key,
        )


def _in_time(key: str, given: Data, symbols: Symbols) -> Datum:
    found = datum(key, given, symbols)
    if found.node.in_space or found.node.unknowns:
        raise found.fault("a reservoir is stirred, so this may vary in time only. Give a formula in t.")
    return found


def _samples(key: str, given: Any, whole: Datum, symbols: Symbols) -> Iterator[Withdrawal]:
    if given is None:
        return
    if not isinstance(given, Mapping) or set(given) - {"times", "volume"}:
        raise refusal(key, given, f"give the times and the volume, such as {_SAMPLES}.")
    for word in ("times", "volume"):
        if word not in given:
            raise missing(f"{key}.{word}", f"give the times and the volume, such as {_SAMPLES}.")
    times = _constants(f"{key}.times", given["times"], symbols)
    volumes = _constants(f"{key}.volume", given["volume"], symbols)
    if len(volumes) not in (1, len(times)):
        reason = f"give one volume for all samples, or one for each of the {len(times)} times."
        raise refusal(f"{key}.volume", given["volume"], reason)
    known = [time.node.constant for time in times if time.node.constant is not None]
    # Times that differ by rounding count as one, and the order of their samples would be lost.
    if any(later <= earlier * (1 + 5 * SAME_TIME) for earlier, later in pairwise([0.0, *known])):
        raise refusal(f"{key}.times", given["times"], "give times after 0, in rising order, and each once.")
    for volume in volumes:
        drawn, held = require_sign(volume, or_zero=True).node.constant, whole.node.constant
        if drawn is not None and held is not None and drawn > held:
            reason = f"a sample cannot be larger than its reservoir, and {whole.key} is {held:g}."
            raise volume.fault(f"{reason} Give both in the same unit.")
    for index, time in enumerate(times):
        yield Withdrawal(time, volumes[index % len(volumes)])


def _constants(key: str, given: Any, symbols: Symbols) -> list[Datum]:
    given = given.tolist() if isinstance(given, np.ndarray) else given
    items = given if isinstance(given, list | tuple | range) else [given]
    return [constant_datum(key, item, symbols) for item in items]
