"""Which input matters most: first-order Sobol' indices, from the draws that are there already.

The index of an input X is Var(E[Y | X]) / Var(Y). For independent inputs, the functions E[Y | X] are the
terms of the sum f₁(X₁) + f₂(X₂) + … that fits Y best. Each is taken as a polynomial. What the indices leave
of 1 is caused by inputs together.
"""

import itertools
import math

import numpy as np

from subdiffx.runtime.arrays import Array

_HIGHEST_DEGREE = 5
_DRAWS_PER_TERM = 20  # each term explains 1/draws of the variance by chance, so all together a twentieth
_STEADY = 1e-6  # of a result's size: less scatter than this may be the solver's own error


class VarianceShares:
    """`values` has a row for each draw, and `groups` has the columns of each independent input."""

    def __init__(self, values: Array, groups: dict[str, list[int]]) -> None:
        # A positive input that spans decades acts through its logarithm.
        wide = (values.min(axis=0) > 0) & (values.max(axis=0) > 3 * values.min(axis=0))
        wide &= values.mean(axis=0) > np.median(values, axis=0) + 0.05 * values.std(axis=0)
        scores = np.where(wide, np.log(np.where(wide, values, 1)), values)
        scores = (scores - scores.mean(axis=0)) / np.maximum(scores.std(axis=0), 1e-300)
        most = len(values) / _DRAWS_PER_TERM / len(groups)
        self._bases = {name: _polynomials(scores[:, columns], most) for name, columns in groups.items()}

    def of(self, results: Array) -> dict[str, float] | None:
        """From the largest share to the least. None if the results do not vary, or are not all numbers."""
        if not np.isfinite(results).all() or results.std() <= _STEADY * abs(results).max():
            return None
        if len(self._bases) == 1:
            return dict.fromkeys(self._bases, 1.0)
        bases = list(self._bases.values())
        factors = np.linalg.lstsq(np.hstack(bases), (results - results.mean()) / results.std())[0]
        parts = np.split(factors, np.cumsum([basis.shape[1] for basis in bases])[:-1])
        shares = np.array([np.var(basis @ part) for basis, part in zip(bases, parts, strict=True)])
        shares /= max(shares.sum(), 1)  # by chance, the draws of two inputs are slightly correlated
        return dict(sorted(zip(self._bases, shares.tolist(), strict=True), key=lambda item: -item[1]))


def _polynomials(scores: Array, most: float) -> Array:
    """The products of the columns, without their means, up to the degree that gives at `most` so many."""
    count = scores.shape[1]
    degree = max([1, *(d for d in range(1, _HIGHEST_DEGREE + 1) if math.comb(count + d, d) - 1 <= most)])
    terms = [
        scores[:, factors].prod(axis=1)
        for power in range(1, degree + 1)
        for factors in itertools.combinations_with_replacement(range(count), power)
    ]
    basis: Array = np.column_stack(terms)
    return basis - basis.mean(axis=0)
