"""A problem as a function of some of its numbers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from subdiffx.expressions.derivative import derivative
from subdiffx.expressions.tree import JUMPS, Node, number, parameter, substituted
from subdiffx.problem.data import Datum
from subdiffx.problem.numbers import KeyPath, arguments_with, with_numbers
from subdiffx.problem.problem import Problem
from subdiffx.problem.statement import Statement


@dataclass(frozen=True)
class ParametricProblem:
    """`problem`, with the numbers at `paths` left open. All `values` have one entry for each path.

    What depends on a number is read off the `symbolic` equations, so it holds whatever its value.
    """

    problem: Problem
    paths: Sequence[KeyPath]

    def bind(self, values: Iterable[float]) -> Problem:
        """The problem with these values. No formula is parsed again, and those that they do not enter
        keep equal trees, so a `Cache` keeps what was built from them."""
        return with_numbers(self.problem, zip(self.paths, values, strict=True))

    @cached_property
    def symbolic(self) -> Statement:
        """The equations, with a symbol for each open number."""
        return Statement(**arguments_with(self.problem, [(path, _symbol(path)) for path in self.paths]))

    def enters(self, path: KeyPath, data: Iterable[Datum] | None = None) -> bool:
        """Whether a number enters some `data` of the symbolic equations, or by default any."""
        return any(_holds(datum.node, path) for datum in (self._data() if data is None else data))

    def moves_jump(self, path: KeyPath) -> bool:
        """Whether a number sets the place at which some datum jumps."""
        return any(jump.in_space for datum in self._data() for jump in _jumps(datum.node, path))

    def derivative(self, datum: Datum, path: KeyPath, values: Iterable[float]) -> Node | None:
        """The derivative of a symbolic datum by one number, at these values.

        None if the number moves a jump, in space, in time or in u: the derivative is then no function.
        """
        if any(jump.varies for jump in _jumps(datum.node, path)):
            return None
        numbers = {_symbol(each): number(value) for each, value in zip(self.paths, values, strict=True)}
        return substituted(derivative(datum.node, _symbol(path).value), numbers.get)

    def _data(self) -> Iterator[Datum]:
        yield from self.symbolic.data()
        yield from (point.initial for equation in self.symbolic.equations for point in equation.points)


def _symbol(path: KeyPath) -> Node:
    return parameter(".".join(map(str, path)))


def _holds(node: Node, path: KeyPath) -> bool:
    return _symbol(path).value in node.names


def _jumps(node: Node, path: KeyPath) -> Iterator[Node]:
    return (part for part in node.walk() if part.op in JUMPS and _holds(part, path))
