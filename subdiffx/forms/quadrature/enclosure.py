"""What an expression may do on many boxes at once, between the points at which it is sampled.

Each part gets bounds on its values and on its slopes along the boxes' axes. The slopes tighten the
values, so that the spelling of a formula hardly matters. They also tell how far the argument of a
function such as exp moves within a box, and with that whether a Gauss rule can follow the function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from subdiffx.expressions.bounds import Interval, add, bounds, choose, enclose, hull, magnitude, mul, neg
from subdiffx.expressions.derivative import ARGUMENTS, partial
from subdiffx.expressions.tree import CONDITIONS, SWITCHES, Node, Values, Variables, operate, selector
from subdiffx.forms.quadrature.parts import LOW_POWERS, is_affine, is_nonlinear
from subdiffx.runtime.arrays import Array, Indices, Mask

HUGE = 1e100  # stands for infinity, which would turn products into NaN
# A Gauss rule of six points misses at most the share (steepness / 6)^10 of what a function varies by.
# That is empirical. Where a function's argument turns round, it holds only down to 1e-10 of the value.
_LIMIT, _ORDER = 6.0, 10
_LEVELLING = ("exp", "tanh", "erf", "erfc", "cosh", "sinh", "i0", "i1", "pow")  # steep where they are faint


@dataclass(frozen=True)
class Enclosed:
    """Bounds on one part of an expression. The boxes are the last axis.

    Attributes:
        samples: Its values on the grid.
        value: The least and the largest in each box.
        slopes: The same for its derivative along each axis, times the box's length, as (axes, boxes).
        broken: The boxes in which its own operation may switch.
        steepness: How far its argument moves along each axis, in units over which it is smooth.
    """

    samples: Values
    value: Interval
    slopes: Interval
    broken: Mask
    steepness: Array

    @cached_property
    def width(self) -> Array:
        return np.asarray(np.maximum(self.value[1] - self.value[0], 0))


class Enclosure:
    """`grid` holds each variable at 2 or 3 even points along every axis, with the boxes last.

    With `timed`, t changes along an axis. Use it under `np.errstate(all="ignore")`.
    """

    def __init__(self, grid: Variables, timed: bool = False) -> None:
        self._grid, self._timed = grid, timed
        self._shape = np.broadcast_shapes(*(np.shape(values) for values in grid.values()))
        self._axes = tuple(range(len(self._shape) - 1))
        self._flat = np.zeros((len(self._axes), self._shape[-1]))  # the slopes of a constant
        self._nowhere = np.zeros(self._shape[-1], bool)
        self._known: dict[int, tuple[Node, Enclosed]] = {}
        self.culprits: list[Node] = []

    def of(self, node: Node) -> Enclosed:
        """Each node is bounded once. It is kept, so that its id is not used again."""
        if id(node) not in self._known:
            self._known[id(node)] = node, self._leaf(node) if self._is_leaf(node) else self._operation(node)
        return self._known[id(node)][1]

    def error_bound(self, node: Node) -> tuple[Array, Indices]:
        """By how much a Gauss rule may miss its mean, and which of the `culprits` is most to blame.

        Both are for each box. Every nonlinear operation adds its own error to those that its arguments
        pass on: its whole range if it switches in the box, and else a share that falls with its steepness.
        """
        total, blame = self._flat[0], self._nowhere.astype(int)
        if self._is_leaf(node) or not node.in_space:
            return total, blame
        found, largest = self.of(node), total
        for index, arg in enumerate(node.args):
            amount, culprit = self.error_bound(arg)
            if amount.any():
                amount = self._passed_on(node, index, amount)
                blame = np.where(amount > 1.01 * largest, culprit, blame)
                total, largest = total + amount, np.maximum(largest, amount)
        if is_nonlinear(node):
            share = np.minimum(found.steepness.max(axis=0) / _LIMIT, 1) ** _ORDER
            own = found.width * (found.broken if node.op in SWITCHES else share)
            blame, total = np.where(own > 2 * total, len(self.culprits), blame), total + own
            self.culprits.append(node)
        return np.minimum(total, found.width), blame

    def roughness(
        self, node: Node, reach: Values, counts: Callable[[Node], bool], sizes: dict[int, float]
    ) -> Array:
        """The largest steepness of the parts that count, over the share `reach` of each axis.

        Each part is judged by its own size, so that a large neighbour cannot hide it. `sizes` keeps
        those from the first enclosure, which should span the whole domain.
        """
        if self._is_leaf(node) or not counts(node):
            return self._flat[0]
        found = self.of(node)
        if id(node) not in sizes:
            finite = np.ravel(found.samples)[np.isfinite(np.ravel(found.samples))]
            sizes[id(node)] = float(np.clip(np.ptp(finite) if finite.size else 0, 1e-200, 1))
        share = np.minimum(found.width / sizes[id(node)], 1)
        parts = (
            self.roughness(arg, reach, counts, sizes) * self._used(node, i) for i, arg in enumerate(node.args)
        )
        steepness = (found.steepness * reach).max(axis=0)
        if node.op in SWITCHES:
            steepness = HUGE * (found.broken & (steepness > 0))
        elif node.op in _LEVELLING:
            steepness = steepness * share ** (1 / _ORDER)
        return np.asarray(reduce(np.maximum, parts, steepness) * (share > 1e-13))

    def _is_leaf(self, node: Node) -> bool:
        return not (node.args and node.names) or (not self._timed and is_affine(node))

    def _sampled(self, node: Node) -> Values:
        return operate(node, self._grid, self._sampled)

    def _leaf(self, node: Node) -> Enclosed:
        """By differences of its samples. In a curved cell their second difference widens the slopes."""
        samples = self._sampled(node)
        if not (node.in_space or (node.in_time and self._timed)):
            value = samples.reshape(-1) if np.ndim(samples) else samples
            return Enclosed(samples, (value, value), (self._flat, self._flat), self._nowhere, self._flat)
        full, slopes = np.broadcast_to(samples, self._shape), np.empty((2, *self._flat.shape))
        for axis in self._axes:
            steps = np.diff(full, axis=axis) * (self._shape[axis] - 1)
            bend = abs(np.diff(steps, axis=axis)).max(axis=self._axes, initial=0)
            slopes[:, axis] = steps.min(axis=self._axes) - bend, steps.max(axis=self._axes) + bend
        low, high = slopes
        return Enclosed(samples, self._between(full, (low, high)), (low, high), self._nowhere, self._flat)

    def _between(self, samples: Array, slopes: Interval) -> Interval:
        """The bounds of a function with these samples and slopes."""
        rise, fall = np.maximum(slopes[1], 0), np.maximum(-slopes[0], 0)
        beyond = np.minimum(rise, fall).sum(axis=0)
        return samples.min(axis=self._axes) - beyond, samples.max(axis=self._axes) + beyond

    def _operation(self, node: Node) -> Enclosed:
        """The tighter of two bounds: interval arithmetic, and the mean value form (samples and slopes)."""
        args = [self.of(arg) for arg in node.args]
        samples = operate(node, self._grid, lambda arg: self.of(arg).samples)
        low, high = enclose(node, {}, lambda arg: self.of(arg).value)
        broken, steepness = self._nowhere, self._flat
        if node.op in SWITCHES:
            level = args[0].slopes if len(args) == 1 else add(args[0].slopes, neg(args[1].slopes))
            broken, steepness = self._switches(node, level), np.minimum(magnitude(level), HUGE)
        elif is_nonlinear(node):
            steepness = np.minimum(_steepness(node, args), HUGE)
        if node.op in (*CONDITIONS, "floor") or (node.op == "table" and not node.value.continuous):
            if node.op in ("<", "<=") and (decided := ~broken & (low < high)).any():
                first = np.broadcast_to(samples, self._shape)[(0,) * len(self._axes)]
                low, high = choose(decided, (first, first), (low, high))
            jump = HUGE * ((low < high) & reduce(np.logical_or, (magnitude(arg.slopes) > 0 for arg in args)))
            slopes: Interval = -jump, jump
        else:
            slopes = _clipped(self._slopes(node, args))
        steep = (magnitude(slopes) >= HUGE).any(axis=0)
        least, most = self._between(np.broadcast_to(samples, self._shape), slopes)
        value = choose(steep, (low, high), (np.fmax(low, least), np.fmin(high, most)))
        return Enclosed(samples, _clipped(value), slopes, broken, steepness)

    def _switches(self, node: Node, level: Interval) -> Mask:
        """Where it may pass from one formula to another. `level` holds the slopes of what decides that."""
        if node.op in ("floor", "table"):
            low, high = enclose(selector(node), {}, lambda arg: self.of(arg).value)
            return np.asarray(self._nowhere | (low < high))
        first, *other = (self.of(arg) for arg in node.args)
        gap, samples = first.value, first.samples
        if other:
            gap, samples = add(gap, neg(other[0].value)), samples - other[0].samples
            least, most = self._between(np.broadcast_to(samples, self._shape), level)
            steep = (magnitude(level) >= HUGE).any(axis=0)
            gap = choose(steep, gap, (np.fmax(gap[0], least), np.fmin(gap[1], most)))
        if node.op in ("<", "<="):
            holds = np.less if node.op == "<" else np.less_equal
            return np.asarray(self._nowhere | (holds(gap[0], 0) != holds(gap[1], 0)))
        return np.asarray(self._nowhere | ((gap[0] < 0) & (gap[1] > 0)))

    def _slopes(self, node: Node, args: list[Enclosed]) -> Interval:
        """The chain rule in interval arithmetic. Where a branch is undecided, the hull of both."""
        match node.op:
            case "add":
                return reduce(add, (arg.slopes for arg in args))
            case "neg":
                return neg(args[0].slopes)
            case "mul":
                value, slopes = args[0].value, args[0].slopes
                for part, arg in zip(node.args[1:], args[1:], strict=True):
                    slopes = mul(slopes, arg.value)
                    slopes = add(slopes, mul(value, arg.slopes)) if part.names else slopes
                    value = mul(value, arg.value)
                return slopes
            case "where":
                (sure, possible), yes, no = args[0].value, args[1].slopes, args[2].slopes
                either = choose(magnitude(args[0].slopes) > 0, (-HUGE, HUGE), hull(yes, no))
                return choose(sure > 0, yes, choose(magnitude((sure, possible)) == 0, no, either))
            case "abs":
                (low, high), own = args[0].value, args[0].slopes
                return choose(low >= 0, own, choose(high <= 0, neg(own), hull(own, neg(own))))
            case "min" | "max":
                a, b = args if node.op == "min" else args[::-1]
                first, second = args[0].slopes, args[1].slopes
                later = choose(b.value[1] <= a.value[0], second, hull(first, second))
                return choose(a.value[1] <= b.value[0], first, later)
        box = dict(zip(ARGUMENTS, (arg.value for arg in args), strict=False))
        if node.op == "digamma":
            return mul((-HUGE, HUGE), args[0].slopes)
        terms = (
            mul(bounds(partial(node, i), box), a.slopes) for i, a in enumerate(args) if node.args[i].names
        )
        return reduce(add, terms)

    def _used(self, node: Node, index: int) -> Values:
        """Where an argument may have an effect, as far as a condition decides that."""
        if node.op != "where" or index == 0:
            return True
        condition = self.of(node.args[0]).value
        return magnitude(condition) > 0 if index == 1 else condition[0] <= 0

    def _passed_on(self, node: Node, index: int, amount: Array) -> Array:
        """What an error in one argument means for the whole."""
        if node.op in ("add", "neg") or (node.op == "where" and index):
            return np.asarray(amount * self._used(node, index))
        if node.op == "mul":
            others = (magnitude(self.of(arg).value) for i, arg in enumerate(node.args) if i != index)
            return np.asarray(reduce(lambda a, b: np.minimum(a * b, HUGE), others, amount))
        arg = self.of(node.args[index])
        jumps = (magnitude(arg.slopes) >= HUGE).any(axis=0)
        return np.asarray(self.of(node).width * np.where(jumps, amount > 0, amount / (arg.width + 1e-300)))


def _clipped(a: Interval) -> Interval:
    return np.minimum(np.fmax(a[0], -HUGE), HUGE), np.maximum(np.fmin(a[1], HUGE), -HUGE)


def _steepness(node: Node, args: list[Enclosed]) -> Array:
    """The change of the arguments, over the distance at which the function is singular or turns round."""
    (low, high), change = args[0].value, magnitude(args[0].slopes)
    nearest = _distance(args[0].value)
    scale: Values
    match node.op:
        case "exp" | "sin" | "cos" | "sinh" | "cosh" | "j0" | "j1" | "i0" | "i1":
            scale = 2.0  # entire functions: about a third of a period
        case "atan" | "asinh":
            scale = np.maximum(nearest, 0.7)  # they are singular at ±i
        case "log" | "inv":
            scale = nearest
        case "gamma" | "digamma":
            scale = np.where(
                low > 0, np.minimum(low, 1), _distance((low - np.round(low), high - np.round(low)))
            )
        case "asin" | "acos" | "atanh" | "acosh":
            scale = np.minimum(_distance((low - 1, high - 1)), _distance((low + 1, high + 1)))
        case "tan":
            scale = _distance(bounds(Node("cos", (Node("variable", value="a"),)), {"a": (low, high)}))
        case "atan2":
            change, scale = change + magnitude(args[1].slopes), np.maximum(nearest, _distance(args[1].value))
            scale = np.where((nearest == 0) & (args[1].value[0] < 0), 0, scale)  # on its cut
        case "pow":
            power, size = node.args[1].constant, magnitude(args[0].value)
            whole = power is not None and power > LOW_POWERS and power.is_integer()
            scale = (size if whole else nearest) / np.maximum(magnitude(args[1].value) / 2, 1)
            logarithm = np.maximum(abs(np.log(nearest + 1e-300)), abs(np.log(size + 1e-300)))
            return np.asarray(change / (scale + 1e-300) + magnitude(args[1].slopes) * logarithm / 2)
        case _:
            scale = 1.0
    return np.asarray(change / (scale + 1e-300))


def _distance(a: Interval) -> Values:
    """From 0."""
    return np.maximum(np.maximum(a[0], -a[1]), 0)
