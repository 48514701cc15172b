"""The sensitivity equations of a transfer function.

If A(z) x = b(z), and a small change of a value changes those by ΔA and Δb, then to first order

    A(z) Δx = Δb(z) − ΔA(z) x.

The matrix is that of x for every value, so they all share its factorisation, or its basis and its shift.
ΔA and Δb are the differences between two assembled models, taken term by term. So no coefficient, kernel or
boundary condition needs a derivative of its own, and what the value does not enter cancels exactly.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.general.layout import LocalMatrix
from subdiffx.forms.general.linear import LinearModel, MatrixTerm
from subdiffx.runtime.arrays import Array, Indices
from subdiffx.runtime.parallel import greatest
from subdiffx.solver.transfer.function import ModelTransfer, PointResponses
from subdiffx.solver.transfer.reduced import ReducedSystem

_DEPENDENT = 1e-6  # a vector that shrinks to this is rounding: that of a difference is about 1e-10
_RTOL = 1e-4  # of iterative solves for Krylov's sequence. The residuals mend what they leave
_NEAR = 1e-3  # a load that changes by more than this share has not changed smoothly: it is another input


class ModelChange:
    """ΔA = Σ φₖ ΔAₖ and Δb = Σ φₖ Δbₖ, over the kernels of both models. Collective.

    Attributes:
        terms: They add up to the ΔAₖ.
        loads: The Δbₖ, as (k, inputs, species, owned nodes).
    """

    def __init__(self, old: ModelTransfer, new: ModelTransfer) -> None:
        self._model, kernels = old.model, list(dict.fromkeys([*old.model.kernels, *new.model.kernels]))
        self._others = kernels[len(old.model.kernels) :]
        places = [0, *(1 + kernels.index(kernel) for kernel in new.model.kernels)]
        self.loads = np.zeros((1 + len(kernels), *old.profiles.loads.shape[1:]))
        self.loads[places] = new.profiles.loads
        self.loads[: len(old.profiles.loads)] -= old.profiles.loads
        self.terms = list(_differences(old.model, [replace(t, k=places[t.k]) for t in new.model.terms]))

    def symbols(self, z: ComplexArray) -> ComplexArray:
        """The φₖ(z), as (points, k)."""
        return np.column_stack([self._model.symbols(z), *(kernel.symbol(z) for kernel in self._others)])

    def residuals(self, z: ComplexArray, x: ComplexArray, inputs: Indices) -> ComplexArray:
        """Δb − ΔA x for some of the inputs. Like x, it is (points, those inputs, species, owned nodes)."""
        layout, symbols = self._model.layout, self.symbols(z)
        found = np.tensordot(symbols, self.loads[:, inputs], 1)
        products: dict[tuple[LocalMatrix, int], ComplexArray] = {}  # exchanges share theirs
        for term in self.terms:
            if (key := (term.matrix, term.column)) not in products:
                fields = x[:, :, term.column].reshape(x.shape[0] * x.shape[1], layout.size)
                real, imaginary = (
                    layout.owned(term.matrix(layout.ghosted(np.asarray(part, dtype=float))))
                    for part in (fields.real, fields.imag)
                )
                products[key] = (real + 1j * imaginary).reshape(*x.shape[:2], layout.size)
            found[:, :, term.row] -= term.factor * symbols[:, term.k, None, None] * products[key]
        return found


def _differences(model: LinearModel, others: list[MatrixTerm]) -> Iterator[MatrixTerm]:
    """Terms that add up to the `others` less the model's own. Pairing them off only saves products."""
    unpaired = list(model.terms)
    for new in others:
        place = new.k, new.row, new.column
        index = next((i for i, t in enumerate(unpaired) if (t.k, t.row, t.column) == place), None)
        if index is None:
            yield new
            continue
        old = unpaired.pop(index)
        if new.matrix is old.matrix:
            if new.factor != old.factor:
                yield replace(new, factor=new.factor - old.factor)
            continue
        data = new.factor * new.matrix.entries.data - old.factor * old.matrix.entries.data
        if model.comm.allreduce(int(data.any())):
            symmetric = new.matrix.symmetric and old.matrix.symmetric
            matrix = LocalMatrix(model.form.assembler.filled(data), symmetric=symmetric)
            yield replace(new, factor=1.0, matrix=matrix)
    yield from (replace(old, factor=-old.factor) for old in unpaired)


class Tangents:
    """The responses of some `nearby` models, from those that a `transfer` has `sampled`. All collective."""

    def __init__(
        self, transfer: ModelTransfer, sampled: PointResponses, nearby: Sequence[ModelTransfer]
    ) -> None:
        self.transfer, self.sampled, self._nearby = transfer, sampled, nearby
        self._changes = [ModelChange(transfer, other) for other in nearby]
        self.count, self._symbols = len(nearby), transfer.model.symbols(sampled.points)
        if basis := transfer.basis:
            self._reduced = [ReducedSystem(transfer.model, basis, c.terms, c.loads) for c in self._changes]

    @staticmethod
    def serves(transfer: ModelTransfer, other: ModelTransfer) -> bool:
        """Whether two models have the same inputs, but for a small change of their profiles."""
        if transfer.profiles.values.shape != other.profiles.values.shape:
            return False
        z = np.array([transfer.typical + 0j])
        old, new = (
            np.tensordot(one.model.symbols(z)[0].real, one.profiles.loads, 1) for one in (transfer, other)
        )
        largest = abs(np.array([old, new - old])).max(axis=(2, 3), initial=0)
        sizes, changes = greatest(transfer.model.comm, largest.astype(float))
        return bool(((changes <= _NEAR * sizes) | (sizes == 0)).all())

    def solve(self) -> list[PointResponses]:
        """Those of each nearby model. With a basis, they are on all the vectors that it has now."""
        transfer, z, x = self.transfer, self.sampled.points, self.sampled.coordinates
        if transfer.basis is None:
            loaded = [
                abs(one.profiles.loads).max(axis=(0, 2, 3), initial=0) for one in (transfer, *self._nearby)
            ]
            inputs = np.flatnonzero(greatest(transfer.model.comm, np.max(loaded, axis=0)))
            solved = np.zeros((z.size, len(self._changes), *x.shape[1:]), dtype=complex)
            if inputs.size:
                fields = x[:, inputs].reshape(z.size, inputs.size, *transfer.model.fixed.shape)
                loads = np.hstack([change.residuals(z, fields, inputs) for change in self._changes])
                found = transfer.banded.solve_each(self._symbols, loads)
                solved[:, :, inputs] = found.reshape(z.size, len(self._changes), inputs.size, x.shape[2])
                transfer.banded_work += z.size * loads.shape[1], z.size
            self._steps = list(solved.swapaxes(0, 1))
        else:
            size = x.shape[2]
            x = np.pad(x, ((0, 0), (0, 0), (0, transfer.basis.size - size)))
            each = []
            for change, reduced in zip(self._changes, self._reduced, strict=True):
                symbols = change.symbols(z)
                images = np.tensordot(x[..., :size], reduced.matrices(size), (2, 2))
                each.append(reduced.loads(symbols) - np.einsum("jk,jpkv->jpv", symbols, images))
            self._steps = np.hsplit(transfer.reduced.solve(self._symbols, np.hstack(each)), len(each))
        self._found = [
            one.responses(z, x + step) for one, step in zip(self._nearby, self._steps, strict=True)
        ]
        return self._found

    def sequence(self) -> Iterator[Array]:
        """The changes of the vectors of Krylov's sequence, step by step, as (rows, species, owned nodes).

        With the stores S at the basis's shift, the sequence is A v₁ = b and A vⱼ₊₁ = S vⱼ. The basis holds
        it already, so it is followed in coordinates. Each step differentiates it with one solve for each
        value and input: A Δvⱼ₊₁ = S Δvⱼ + ΔS vⱼ − ΔA vⱼ₊₁. Together they match as many moments of Δx.
        """
        transfer, basis = self.transfer, self.transfer.basis
        assert basis is not None
        assert basis.shift is not None
        moving = [i for i, other in enumerate(self._nearby) if not transfer.has_signature(other.signature)]
        z, size = np.array([basis.shift + 0j]), self.sampled.coordinates.shape[2]
        symbols, theirs = transfer.model.symbols(z), [self._changes[i].symbols(z)[0].real for i in moving]
        stores = np.tensordot(symbols[0, 1:].real, transfer.reduced.matrices()[1:, :size, :size], 1)
        small = transfer.reduced.loads(symbols)[..., :size]
        large = [np.tensordot(own, self._changes[i].loads, 1) for i, own in zip(moving, theirs, strict=True)]
        earlier: list[tuple[Array, Array]] = []
        while moving:
            y = transfer.reduced.solve(symbols, small)[0].real
            loaded = np.flatnonzero(y.any(axis=1))
            y, fields = y[loaded], basis.fields(y[loaded])
            loads = [
                load[loaded] - self._reduced[i].applied(own, fields)
                for i, own, load in zip(moving, theirs, large, strict=True)
            ]
            if not loaded.size or not np.isfinite(y).all():
                return
            changes = np.array(np.split(basis.solved(np.vstack(loads), _RTOL), len(moving))).swapaxes(0, 1)
            # Arnoldi's orthogonalisation of the vⱼ, which their changes follow.
            lengths = np.linalg.norm(y, axis=1)
            y, changes = y / lengths[:, None], changes / lengths[:, None, None, None]
            for old, of_old in earlier:
                shares = y @ old.T
                y, changes = y - shares @ old, changes - np.tensordot(shares, of_old, 1)
            left, sizes, y = np.linalg.svd(y, full_matrices=False)
            kept = sizes > _DEPENDENT
            y, changes = y[kept], np.tensordot(left.T[kept] / sizes[kept, None], changes, 1)
            if not kept.any():
                return
            earlier.append((y, changes))
            yield changes.reshape(len(y) * len(moving), *transfer.model.fixed.shape)
            fields, small = basis.fields(y), (y @ stores.T)[None] + 0j
            large = [
                transfer.reduced.applied(symbols[0].real, changes[:, place], stores=True)
                + self._reduced[i].applied(own, fields, stores=True)
                for place, (i, own) in enumerate(zip(moving, theirs, strict=True))
            ]

    def extend(self, changes: list[Array]) -> None:
        """Add some steps of the `sequence` to the basis."""
        assert self.transfer.basis is not None
        self.transfer.basis.extend(np.vstack(changes), _DEPENDENT)

    def residuals(self, index: int, weights: ComplexArray) -> Array:
        """Those of one of the latest solutions on a basis. See `ReducedSystem.residuals`."""
        symbols = self._changes[index].symbols(self.sampled.points)
        levels, x = self.transfer.levels, self.sampled.coordinates
        moved = levels.weights(self._found[index].values, weights)
        weights = levels.weights(self.sampled.values, weights)
        loads = self._reduced[index].residuals(symbols, x, weights)
        if self.transfer.model.level_loads:  # a level that changes takes the residual of its input along
            loads += self.transfer.reduced.residuals(self._symbols, x, moved - weights)
        return loads + self.transfer.reduced.residuals(
            self._symbols, self._steps[index], weights, loaded=False
        )
