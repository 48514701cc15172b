"""Reading what holds between regions: partition coefficients and films."""

from collections.abc import Iterable, Mapping

from subdiffx.expressions.tree import ONE
from subdiffx.problem.data import Data, Datum, require_sign
from subdiffx.problem.equation import DEFAULT, Film, Regional, group_name
from subdiffx.problem.ingredients import Interface
from subdiffx.problem.reader import DataReader
from subdiffx.runtime.errors import refusal


def partition_of(read: DataReader, key: str, given: Data) -> Regional[Datum]:
    """See `Equation.partition`."""
    found: Regional[Datum]
    if isinstance(given, Mapping):
        named = {group_name(name): read.positive(f"{key}.{name}", value) for name, value in given.items()}
        found = {DEFAULT: Datum(key, 1.0, ONE), **named}
        read.by_region(
            key, {DEFAULT: 1.0, **given}, read.positive
        )  # so that overlaps are checked on the mesh
    else:
        found = {DEFAULT: read.positive(key, given)}
    return {} if all(item.node == ONE for item in found.values()) else found


def films_of(read: DataReader, interfaces: Iterable[tuple[str, Interface]]) -> tuple[Film, ...]:
    films: dict[frozenset[str], Film] = {}
    for name, given in interfaces:
        key, pair = f"interfaces.{name}", given.between
        are_names = isinstance(pair, list | tuple) and all(isinstance(side, str | int) for side in pair)
        if not (are_names and len(pair) == 2 and pair[0] != pair[1]):
            raise refusal(f"{key}.between", pair, 'name two regions, such as ["patch", "skin"].')
        if DEFAULT in map(group_name, pair):
            raise refusal(f"{key}.between", pair, "give both regions a name, under [regions].")
        if other := films.get(place := frozenset(map(str, pair))):
            reason = f"{other.key} lies there too. Make them one film: 1/transfer adds up."
            raise refusal(f"{key}.between", pair, reason)
        transfer = require_sign(read.prescribed(f"{key}.transfer", given.transfer), or_zero=True)
        films[place] = Film(name, key, (pair[0], pair[1]), transfer)
    return tuple(films.values())
