"""Answers for the models of kinetics_kinds.py, each with its measured error. No code is the solver's.

In space they are linear elements with a consistent mass and two Gauss points a cell, as the solver's are, so
that only the error in time is judged. Where the elements leave a species' range, the formulas are extended as
`extended` in kinetics_kernel.c says.

At α = 1, SciPy's LSODA integrates the stores with short steps and a tolerance near rounding, which also
locates the switches in u. Below 1, the implicit L1 scheme runs on four nested grids and is extrapolated.
Either is repeated more finely until two runs agree, and their distance is the uncertainty.
"""

import ast
import ctypes
import functools
import hashlib
import math
import os
import pickle
import subprocess
import tempfile
import warnings
from ctypes import c_double, c_int
from itertools import pairwise, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.integrate import ODEintWarning, odeint

FOLDER = "SUBDIFFX_REFERENCES"  # the variable that names a folder in which to keep answers
_KERNEL = Path(__file__).with_name("kinetics_kernel.c")
_SOURCE = b"".join(p.read_bytes() for p in [Path(__file__), _KERNEL, _KERNEL.with_name("kinetics_model.py")])

# As in the kernel.
_SPECIES, _UNKNOWNS, _REGISTERS, _LEVELS, _MODES = 4, 40, 400, 4, 160
_CODES = ["constant", "t", "x", "unknown", "Add", "Sub", "Mult", "Div", "Pow"]
_CODES += ["min", "max", "less", "where", "exp", "log", "tanh", "cos"]

_ENOUGH_WORK = 4e5  # operations of formulas times steps, after which no finer run is begun
_MOST_STEPS = 40_000


class Unsolved(Exception):
    """The reference has no answer for this model."""


class Answer(NamedTuple):
    """`values` is (times, nodes, species). `uncertainty` is relative to `scales`, which are by species.

    `lowest` and `highest` are (nodes, species), over the whole run.
    """

    values: np.ndarray
    scales: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    uncertainty: float = np.inf

    def distance(self, model, values):
        """The largest error in L² at any row, beside its species' scale."""
        return float((model.norms(values - self.values) / self.scales).max())


class _Operation(ctypes.Structure):
    _fields_ = [("code", c_int), ("a", c_int), ("b", c_int), ("c", c_int), ("constant", c_double)]


class _Formulas(ctypes.Structure):
    _fields_ = [("length", c_int), ("results", c_int * _SPECIES * 3), ("operations", _Operation * _REGISTERS)]


class _Model(ctypes.Structure):
    _fields_ = [
        *[("species", c_int), ("cells", c_int), ("fixed", c_int * _SPECIES * 2), ("length", c_double)],
        *[(name, c_double * _SPECIES) for name in ("low", "high", "u_scale", "w_scale")],
        *[("inside", _Formulas), ("walls", _Formulas)],
    ]


@functools.cache
def _kernel():
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "kernel.so")
        flags = ["-O2", "-ftree-vectorize", "-shared", "-fPIC"]
        subprocess.run(["cc", *flags, _KERNEL, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


def _pointer(array):
    return array.ctypes.data_as(ctypes.c_void_p)


def _translated(model, groups):
    """Formulas for the kernel, read by Python's parser. Each group has a text for each species."""
    places, names = {}, list(model.species)

    def emit(code, a=0, b=0, c=0, constant=0.0):
        return places.setdefault((_CODES.index(code), a, b, c, constant), len(places))

    def number(value):
        return emit("constant", constant=float(value))

    def table(name, argument):
        xs, ys = model.tables[name]
        total = number(ys[0])
        for (x0, x1), (y0, y1) in zip(pairwise(xs), pairwise(ys), strict=True):
            along = emit("Sub", emit("min", emit("max", argument, number(x0)), number(x1)), number(x0))
            total = emit("Add", total, emit("Mult", along, number((y1 - y0) / (x1 - x0))))
        return total

    def read(node):
        match node:
            case ast.Constant(value):
                return number(value)
            case ast.Name("t" | "x" as name):
                return emit(name)
            case ast.Name(name):
                return emit("unknown", names.index(name))
            case ast.UnaryOp(ast.USub(), operand):
                return emit("Sub", number(0), read(operand))
            case ast.BinOp(left, operator, right):
                return emit(type(operator).__name__, read(left), read(right))
            case ast.Compare(first, operators, others):
                pairs = zip(operators, pairwise(map(read, [first, *others])), strict=True)
                tests = [emit("less", *pair[:: {ast.Lt: 1, ast.Gt: -1}[type(op)]]) for op, pair in pairs]
                return functools.reduce(functools.partial(emit, "Mult"), tests)
            case ast.Call(ast.Name("sqrt"), [argument]):
                return emit("Pow", read(argument), number(0.5))
            case ast.Call(ast.Name("abs"), [argument]):
                return emit("max", read(argument), emit("Sub", number(0), read(argument)))
            case ast.Call(ast.Name(name), [argument]) if name in model.tables:
                return table(name, read(argument))
            case ast.Call(ast.Name(name), arguments):
                return emit(name, *map(read, arguments))
        raise NotImplementedError(ast.unparse(node))

    formulas = _Formulas()
    for row, texts in enumerate(groups):
        for column, text in enumerate(texts):
            formulas.results[row][column] = read(ast.parse(str(text).replace("^", "**"), mode="eval").body)
    formulas.length = len(places)
    formulas.operations[: len(places)] = [_Operation(*operation) for operation in places]
    return formulas


class _System:
    """∂ᵅ W(u) + F(t, u) = 0 for one model, with each species clipped to its entry in `ranges`."""

    def __init__(self, model, ranges):
        self.model, unknowns = model, list(model.species.values())
        self.shape = model.cells + 1, len(unknowns)
        self.size = math.prod(self.shape)
        assert self.size <= _UNKNOWNS
        self.data = data = _Model(species=len(unknowns), cells=model.cells, length=model.length)
        self.address = ctypes.byref(data)
        stores = [f"({one.odd_capacity or one.capacity})*{name}" for name, one in model.species.items()]
        sources = [f"{one.source} - ({one.reaction})*{name}" for name, one in model.species.items()]
        data.inside = _translated(model, [stores, sources, [one.diffusivity for one in unknowns]])
        data.walls = _translated(
            model, [[one.left[1] for one in unknowns], [one.right[1] for one in unknowns]]
        )
        for s, one in enumerate(unknowns):
            data.low[s], data.high[s] = ranges[s]
            data.fixed[0][s], data.fixed[1][s] = one.left[0] == "Value", one.right[0] == "Value"
        self.stops = np.union1d(model.times, model.switches)

        cells = max(model.cells, 1)
        centres = (np.arange(cells) + 0.5) * model.length / cells
        names = {"x": centres, "where": np.where}
        by_cell = np.transpose([eval(str(one.initial), names) + 0 * centres for one in unknowns])
        self.w0 = self._tested(np.array([self._stores(u) for u in by_cell]))
        self.u0 = np.linalg.solve(self._mass(), self._tested(by_cell))
        least, sizes = by_cell.min(axis=0), np.array([one.size for one in unknowns], dtype=float)
        self.seeds = np.where(least > 0, self._stores(least), np.inf)
        top = np.minimum(least + sizes, [high for _, high in ranges])
        self._rescale(sizes, self._stores(top) - self._stores(top - sizes))

    def _stores(self, u):
        u, w = np.array(u, dtype=float), np.zeros(self.shape[1])
        _kernel().stores(self.address, _pointer(u), _pointer(w))
        return w

    def _tested(self, by_cell):
        """∫ f φ over a cell's length, for an f that is constant on each cell."""
        if not self.model.cells:
            return by_cell
        return (np.pad(by_cell, [(1, 0), (0, 0)]) + np.pad(by_cell, [(0, 1), (0, 0)])) / 2

    def _mass(self):
        if not (cells := self.model.cells):
            return np.eye(1)
        return (np.diag([2, *[4] * (cells - 1), 2]) + np.eye(cells + 1, k=1) + np.eye(cells + 1, k=-1)) / 6

    def _rescale(self, of_values, of_stores):
        self.data.u_scale[: self.shape[1]], self.data.w_scale[: self.shape[1]] = of_values, of_stores

    def _answer(self, rows, values, stores):
        """From u at the stops, and from u and w along the run. Later runs take their scales from this one."""
        values = np.concatenate([self.u0[None], values.reshape(-1, *self.shape)])
        stores = np.concatenate([self.w0[None], stores.reshape(-1, *self.shape)])
        lowest, highest = values.min(axis=0), values.max(axis=0)
        scales = np.minimum(self.model.norms(values).max(axis=0), self.model.norms(highest - lowest))
        if not (np.isfinite(values).all() and (scales > 1e-6 * abs(values).max(axis=(0, 1))).all()):
            raise Unsolved("a species is not finite, or hardly changes")
        self._rescale(scales, np.ptp(stores, axis=0).max(axis=0))
        rows = rows[np.isin(self.stops, self.model.times)].reshape(-1, *self.shape)
        return Answer(rows, scales, lowest, highest, 0.0)

    def classical(self, effort):
        """LSODA's answer at α = 1, and the work that it took."""
        tolerance, end, kernel = 10.0 ** -(7 + 1.5 * effort), self.stops[-1], _kernel()
        w, u = self.w0.ravel().copy(), self.u0.ravel().copy()
        slopes, matrix = np.zeros(self.size), np.zeros((self.size, self.size))
        state, to_slopes, to_matrix = (_pointer(w), _pointer(u)), _pointer(slopes), _pointer(matrix)

        def rates(y, t, first, last):
            w[:] = y
            if not kernel.rates(self.address, c_double(min(max(t, first), last)), *state, to_slopes):
                raise Unsolved("no u has these stores")
            return slopes

        def jacobian(y, t, first, last):
            w[:] = y
            kernel.jacobian(self.address, c_double(min(max(t, first), last)), *state, to_matrix)
            return matrix

        scales = np.array(self.data.w_scale[: self.shape[1]])
        atol = np.broadcast_to(tolerance * np.minimum(scales, self.seeds), self.shape).ravel()
        rtol = np.maximum(tolerance * scales / (scales + abs(self.w0)), 1e-13).ravel()
        options = {"atol": atol, "rtol": rtol, "hmax": end / (500 * (effort + 1)), "mxstep": 50_000}
        watched = np.union1d(
            self.stops, end * np.append(np.geomspace(1e-17, 0.01, 200), np.arange(300) / 300.5)
        )
        latest, stores, values, rows = self.w0.ravel(), [], [], []
        for start, stop in pairwise(sorted({0, *self.model.switches, end})):
            times = watched[(start <= watched) & (watched <= stop)]
            inside = start * (1 + 1e-15), stop * (1 - 1e-15)
            with warnings.catch_warnings(action="error", category=ODEintWarning):
                try:
                    found = odeint(rates, latest, times, inside, jacobian, tcrit=[stop], **options)
                except ODEintWarning as failure:
                    raise Unsolved(str(failure)) from None
            for t, latest in zip(times[1:], found[1:], strict=True):
                rates(latest, t, *inside)
                stores.append(latest)
                values.append(u.copy())
        rows = np.array(values)[np.isin(watched[1:], self.stops)]
        return self._answer(rows, np.array(values), np.array(stores)), 0

    def fractional(self, effort):
        """The L1 scheme's answer, and the work that it took. Its error is a h^(2−α) + b h² + ..."""
        alpha = self.model.alpha
        rows = np.zeros((self.stops.size, _LEVELS, self.size))
        track = np.empty((_MOST_STEPS, 2, self.size))
        arrays = _exponentials(alpha, self.stops[-1]), self.w0.ravel(), self.u0.ravel(), self.seeds
        steps = _kernel().march(
            *(self.address, *map(_pointer, arrays), c_double(1e-2 / 5**effort)),
            *(self.stops.size, _pointer(self.stops), _pointer(rows), _MOST_STEPS, _pointer(track)),
        )
        if not steps:
            raise Unsolved("the L1 scheme did not reach the end")
        for order in (2 - alpha, 2):
            rows = rows[:, 1:] + np.diff(rows, axis=1) / (2**order - 1)
        answer = self._answer(rows[:, 1], track[:steps, 0], track[:steps, 1])
        coarser = rows[np.isin(self.stops, self.model.times), 0].reshape(answer.values.shape)
        work = steps * (self.data.inside.length + 30) * max(self.model.cells, 1)
        return answer._replace(uncertainty=answer.distance(self.model, coarser)), work


def _exponentials(alpha, end):
    """t^−α/Γ(1 − α) = sin(πα)/π ∫ σ^(α−1) exp(−σt) dσ by the trapezoidal rule in ln σ, as a `Kernel`.

    It serves from 1e-21 of the end on. The first term stands for all the slower ones.
    """
    spacing = 0.45
    rates = 3e-9 / end * np.exp(spacing * np.arange(_MODES))
    weights = spacing * np.sin(np.pi * alpha) / np.pi * rates**alpha
    weights[0] /= -np.expm1(-alpha * spacing)
    rates[0] = 0
    return np.concatenate([[alpha, math.gamma(2 - alpha)], rates, weights])


def _refined(system, run, efforts, wanted):
    """The first answer that is sure to `wanted`, or the last that can be afforded."""
    answer, _ = run(0)
    answer = answer._replace(uncertainty=np.inf)
    for effort in range(1, efforts):
        try:
            finer, work = run(effort)
        except Unsolved:
            break
        gap = finer.distance(system.model, answer.values)
        answer = finer._replace(uncertainty=max(gap, finer.uncertainty))
        # The first run only finds the scales, so it vouches for nothing.
        if effort > 1 and (answer.uncertainty <= wanted or work > _ENOUGH_WORK):
            break
    return answer


def solved(model, wanted, ranges=None):
    """The answer with each species clipped to its floor, or to its entry in `ranges`."""
    ranges = ranges or [(one.floor, np.inf) for one in model.species.values()]
    if model.alpha == 1:
        system = _System(model, ranges)
        try:
            if (answer := _refined(system, system.classical, 5, wanted)).uncertainty < 1e-5:
                return answer
        except Unsolved:
            pass  # The L1 scheme is then the implicit Euler method, which is slower and surer.
    system = _System(model, ranges)
    return _refined(system, system.fractional, 9, wanted)


def _answers(model, wanted):
    first, unknowns = solved(model, wanted), model.species.values()
    if not model.cells:
        return [first]
    floors = np.array([one.floor for one in unknowns])
    low, high = np.transpose([one.hull for one in unknowns])
    lows, highs = [floors], [np.full(floors.size, np.inf)]
    if ((first.lowest < low) & (low > floors)).any():
        lows.append(low)
    if (first.lowest < floors).any() and all(one.harmless for one in unknowns):
        lows.append(-highs[0])
    if (first.highest > high).any():
        highs.append(high)
    _, *others = product(lows, highs)
    return [first, *(solved(model, wanted, list(zip(*edges, strict=True))) for edges in others)]


def answers(model, wanted):
    """The answers that a solver may rightly give, or none if the reference fails.

    Where the elements leave a species' hull, there is one for each choice of the edges beyond which a solver
    extends the formulas: the floor or the hull's, or none where that does no harm.
    """
    folder = os.environ.get(FOLDER)
    key = repr((model, wanted)).encode() + _SOURCE
    path = Path(folder or "", hashlib.sha256(key).hexdigest()[:24])
    if folder and path.exists():
        return pickle.loads(path.read_bytes())
    try:
        found = _answers(model, wanted)
    except Unsolved:
        found = []
    if folder:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(found))
        draft.replace(path)
    return found
