"""How smooth a free table is.

Its values are many, and diffusion hides their fine detail, so λ² ∫ f″² is added to the sum of squares S
(Tikhonov's method). Read as a prior, that makes λ a variance like any other, and it is chosen by the
restricted likelihood. With m rows of curvature, and the Jacobian J of all rows, that is the least of

    freedom · log S + log det(JᵀJ) − m log λ².
"""

import numpy as np

from subdiffx.runtime.arrays import Array
from subdiffx.studies.fitting.minimum.descent import Descent, Iterate
from subdiffx.studies.fitting.minimum.objective import Objective

# The λ, over that at which the curvature weighs as the data do. Much more would hide them in its rounding.
_TRIED = 10.0 ** np.arange(-5, 2.51, 0.05)
_CAUTION = 10.0  # a factor on the first λ, which rests on the linearisation at a guess
_SETTLED = 1.3  # a factor on λ that changes a table by a small part of its band
_ROUNDS = 10


def smoothed(objective: Objective, start: Array, thorough: bool) -> Iterate | None:
    """Choose the smoothing and descend, in turns. It sets that of the `objective`."""
    descent = Descent(objective, thorough)
    point = descent.at(start)
    for turn in range(_ROUNDS):
        if point is None:
            break
        chosen = _likeliest(objective, point)
        changes = np.array([chosen[name] / before for name, before in objective.smoothing.items()])
        if turn and (abs(np.log(changes)) < np.log(_SETTLED)).all():
            break
        objective.smoothing = {name: value * (1 if turn else _CAUTION) for name, value in chosen.items()}
        point = descent(point.values, point.units)
    return point


def _likeliest(objective: Objective, point: Iterate) -> dict[str, float]:
    """For the model as linearised at the `point`, one table after the other."""
    points, count = objective.data.values.size, point.values.size
    system = np.column_stack([point.jacobian, point.residuals])
    measured = np.linalg.qr(system[:points], mode="r")
    # This keeps the determinant from 0 where some value has no effect.
    floor = 1e-9 * np.linalg.norm(point.jacobian[:points]) * np.eye(count, count + 1)
    ends = np.cumsum([len(matrix) for matrix in objective.curvatures.values()])
    blocks = {
        name: block / objective.smoothing[name]
        for name, block in zip(objective.tables, np.split(system[points:], ends[:-1]), strict=True)
    }

    def criterion(smoothing: dict[str, float]) -> float:
        rows = np.vstack([measured, floor, *(smoothing[name] * block for name, block in blocks.items())])
        logs = np.log(np.maximum(abs(np.diagonal(np.linalg.qr(rows, mode="r"))), 1e-300))
        prior = sum(len(block) * np.log(smoothing[name]) for name, block in blocks.items())
        return float(point.freedom * logs[-1] + logs[:-1].sum() - prior)

    even = {
        name: float(np.linalg.norm(measured[:, rows]) / np.linalg.norm(blocks[name][:, rows])) or 1.0
        for name, rows in objective.tables.items()
    }
    chosen = dict(even)
    for name in [*blocks] * min(len(blocks), 3):
        tried = even[name] * _TRIED
        chosen[name] = float(tried[np.argmin([criterion(chosen | {name: value}) for value in tried])])
    return chosen
