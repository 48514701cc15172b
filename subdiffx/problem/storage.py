"""Reading the terms with a time derivative: that of the model itself, and those of its memory."""

from dataclasses import replace
from functools import partial

import numpy as np

from subdiffx.expressions.tree import ONE
from subdiffx.problem.data import Data, Datum, constant_datum, is_sum_of_products
from subdiffx.problem.equation import DEFAULT, DISTRIBUTED, STORE_KINDS, Regional, StorageTerm
from subdiffx.problem.ingredients import Memory
from subdiffx.problem.reader import DataReader, is_default, named_parts
from subdiffx.runtime import checks
from subdiffx.runtime.errors import missing, refusal

type Argument = tuple[str, Data]  # a key, and the value that was given for it


def storage_terms(
    read: DataReader, alpha: Argument, capacity: Argument, tempering: Argument, memory: Argument
) -> tuple[StorageTerm, ...]:
    """If there is one order, `read` knows it as "alpha" from then on."""
    order, lowest = _orders(read, *alpha)
    if len(nodes := {item.node for item in order.values()}) == 1 and not lowest:
        read.symbols = read.symbols.with_values({"alpha": nodes.pop()})
    terms = [_storage(read, order, lowest, capacity, tempering)]
    for name, term in named_parts(*memory, Memory).items():
        term_of = _derivative if term.kind is None else _stores
        terms.append(term_of(read, f"{memory[0]}.{name}", term))
    return tuple(terms)


def _derivative(read: DataReader, key: str, term: Memory) -> StorageTerm:
    """A term of the memory that is given by its order."""
    for word in ("rate", "spread"):
        if (given := getattr(term, word)) is not None:
            reason = f"this needs {key}.kind, one of {', '.join(STORE_KINDS)}. Add it, or remove this."
            raise refusal(f"{key}.{word}", given, reason, needs=[f"{key}.kind"])
    if term.alpha is None:
        remedy = "give this term's order, such as alpha = 0.5, or a kind and a rate."
        raise missing(f"{key}.alpha", remedy, [f"{key}.kind"])
    order, lowest = _orders(read, f"{key}.alpha", term.alpha)
    return _storage(
        read, order, lowest, (f"{key}.capacity", term.capacity), (f"{key}.tempering", term.tempering)
    )


def _stores(read: DataReader, key: str, term: Memory) -> StorageTerm:
    """A term of the memory that is given by its kind."""
    spelt = "-".join(term.kind.split()) if isinstance(term.kind, str) else term.kind
    kind = checks.keyword(f"{key}.kind", spelt, STORE_KINDS)
    needed = ("rate", "spread") if kind == "lognormal" else ("rate",)
    for word, default in (("alpha", None), ("tempering", 0), ("rate", None), ("spread", None)):
        given = getattr(term, word)
        if word in needed and given is None:
            raise missing(f"{key}.{word}", f"the kind {kind} needs it, such as {word} = 1.5.")
        if word not in needed and not is_default(given, default):
            reason = f"the kind {kind} takes {', '.join(needed)} and capacity. Remove this."
            raise refusal(f"{key}.{word}", given, reason)
    numbers = {
        word: read.by_region(
            f"{key}.{word}", getattr(term, word), partial(read.positive, or_zero=word == "spread"), whole=True
        )
        for word in needed
    }
    order: Regional[Datum] = {DEFAULT: Datum(f"{key}.kind", term.kind, ONE)}
    plain = _storage(read, order, None, (f"{key}.capacity", term.capacity), (f"{key}.tempering", 0.0))
    return replace(plain, kind=kind, rate=numbers["rate"], spread=numbers.get("spread", {}))


def _orders(read: DataReader, key: str, given: Data) -> tuple[Regional[Datum], Datum | None]:
    """The order. For a range of orders, the highest and the lowest."""
    if not is_range(given):
        return read.by_region(key, given, partial(_order, read), whole=True), None
    ends = [Datum(key, given, constant_datum(key, end, read.symbols).node) for end in given]
    known = [end.node.constant for end in ends if end.node.constant is not None]
    if len(ends) != 2 or known == [0, 0] or not all(0 <= value <= 1 for value in known):
        raise refusal(key, given, "give one order, or a range within 0 to 1, such as [0.1, 0.6].")
    # The mean is the same from either end, so a fit may carry one end past the other.
    lowest, highest = ends[::-1] if len(known) == 2 and known[0] > known[1] else ends
    return {DEFAULT: highest}, None if lowest.node == highest.node else lowest


def _order(read: DataReader, key: str, given: Data) -> Datum:
    found = read.prescribed(key, given)
    if found.node.constant is not None:
        checked_order(found.node.constant, key, given)
    return found


def _storage(
    read: DataReader, order: Regional[Datum], lowest: Datum | None, capacity: Argument, tempering: Argument
) -> StorageTerm:
    term = StorageTerm(
        order, read.by_region(*capacity, read.scalar, whole=True), read.by_region(*tempering, read.prescribed)
    )
    return replace(term, kind=DISTRIBUTED, lowest_order=lowest) if lowest else term


def is_range(order: Data) -> bool:
    """Whether an order is given as a range, [lowest, highest]."""
    is_list = isinstance(order, list | tuple) or (isinstance(order, np.ndarray) and order.ndim == 1)
    return is_list and not is_sum_of_products(order)


def checked_order(alpha: object, key: str = "model.alpha", given: object = None) -> float:
    order = checks.real(key, alpha)
    if not 0 < order <= 1:
        raise refusal(key, alpha if given is None else given, "give an order above 0 and at most 1.")
    return order
