"""Reading the reservoirs of a problem."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from subdiffx.expressions.parser import Symbols
from subdiffx.problem.data import Data, Datum, constant_datum, datum, require_sign
from subdiffx.problem.equation import ReservoirBalance, Withdrawal
from subdiffx.problem.ingredients import Reservoir
from subdiffx.runtime.errors import missing, refusal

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
    if any(later <= earlier for earlier, later in pairwise([0.0, *known])):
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
