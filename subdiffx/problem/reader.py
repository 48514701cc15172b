"""Reading the values that users give into expressions: by region, and as scalars, vectors or matrices."""

from collections.abc import Callable, Mapping

import numpy as np
import ufl

from subdiffx.expressions.parser import Symbols
from subdiffx.problem.data import Data, Datum, constant_datum, datum, is_sum_of_products, require_sign
from subdiffx.problem.equation import DEFAULT, Regional, Tensor, Vector, group_name
from subdiffx.problem.regions import Division, by_mesh_regions
from subdiffx.runtime.errors import refusal


class DataReader:
    """Each method takes a key and the value that was given for it.

    Args:
        symbols: What formulas may name.
        regions: The indicator function of each region that is given by a condition.
        divisions: It gets an entry for each key that uses such regions.
    """

    def __init__(self, symbols: Symbols, regions: Mapping[str, Datum], divisions: list[Division]) -> None:
        self.symbols, self._regions, self._divisions = symbols, regions, divisions

    def by_region[T](
        self, key: str, given: Data, read: Callable[[str, Data], T], whole: bool = False
    ) -> Regional[T]:
        """With `whole`, every place needs a value. Otherwise it is 0 outside the regions."""
        if not isinstance(given, Mapping):
            return {DEFAULT: read(key, given)}
        if not given:
            raise refusal(key, given, "name at least one region, or remove this key.")
        values = {group_name(name): read(f"{key}.{name}", value) for name, value in given.items()}
        result, division = by_mesh_regions(key, given, values, self._regions, whole)
        self._divisions += [division] if division else []
        return result

    def scalar(self, key: str, given: Data) -> Datum:
        return datum(key, given, self.symbols)

    def prescribed(self, key: str, given: Data, steady: bool = False) -> Datum:
        """A scalar that does not depend on the solution."""
        found = datum(key, given, self.symbols, steady=steady)
        if found.node.unknowns:
            raise found.fault(f"this cannot depend on the solution. Remove {min(found.node.unknowns)}.")
        return found

    def positive(self, key: str, given: Data, or_zero: bool = False) -> Datum:
        """One number for a region."""
        return require_sign(constant_datum(key, given, self.symbols), or_zero=or_zero)

    def vector(self, key: str, given: Data) -> Vector:
        entries = given.tolist() if isinstance(given, np.ndarray) else given
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 1:
            entries = [given[i] for i in range(given.ufl_shape[0])]
        entries = entries if isinstance(entries, list | tuple) else [entries]
        if not 1 <= len(entries) <= 3:
            raise refusal(key, given, "give an entry for each coordinate, such as [1, 0].")
        return tuple(Datum(key, given, self.scalar(key, entry).node) for entry in entries)

    def tensor(self, key: str, given: Data) -> Tensor:
        if isinstance(given, ufl.core.expr.Expr) and len(given.ufl_shape) == 2:
            given = [[given[i, j] for j in range(given.ufl_shape[1])] for i in range(given.ufl_shape[0])]
        if isinstance(given, np.ndarray):
            given = given.tolist()
        if not isinstance(given, list | tuple) or is_sum_of_products(given):
            return ((self.scalar(key, given),),)
        square = all(isinstance(row, list | tuple) and len(row) == len(given) for row in given)
        if not (square and 1 <= len(given) <= 3):
            raise refusal(key, given, "give a square matrix, such as [[1, 0], [0, 5]].")
        return tuple(tuple(Datum(key, given, self.scalar(key, entry).node) for entry in row) for row in given)


def is_default(given: Data, default: int | None) -> bool:
    return given is None or (isinstance(given, int | float) and given == default)


def named_parts[T](key: str, given: Mapping[str, T] | None, kind: type[T]) -> dict[str, T]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and isinstance(item, kind) for name, item in given.items()
    ):
        raise refusal(key, given, f'give a dictionary, such as {{"name": {kind.__name__}(...)}}.')
    return dict(given)
