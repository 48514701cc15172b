"""Non-separable data as a short sum of profiles times piecewise polynomials in time.

The load is assembled at the Chebyshev points of a few long panels of time. The leading singular vectors of
these snapshots are the profiles (a proper orthogonal decomposition), and their factors are interpolated.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from numpy.polynomial import chebyshev

from subdiffx.expressions.exponentials import ExponentialPolynomial
from subdiffx.forms.loads import LoadTerm
from subdiffx.inspection import Survey
from subdiffx.inspection.factors import NODES, through_nodes
from subdiffx.runtime import activity
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.seam import Declined

_DEGREES = 8, 12, 18, 26, 36, 48  # that a panel may have. Beyond, two panels cost little more
_MOST_SNAPSHOTS, _MOST_PROFILES = 1500, 150  # with more, steps cost less
_MOST_ENTRIES = 100_000_000  # of all profiles together: 800 MB
_LAST = 2  # coefficients of a Chebyshev series that show its error: one of them may vanish by symmetry
_MARGINAL = 10.0  # profiles up to this many times the accuracy show what leaving out the others does


@dataclass(frozen=True)
class Compressed:
    """Σ profiles · factors, with the `profiles` as (profiles, owned nodes). The last are `marginal`."""

    profiles: Array
    factors: list[ExponentialPolynomial]
    marginal: int
    survey: Survey


def compressed(term: LoadTerm, weights: Array, end: float, accuracy: float) -> Compressed:
    """To an `accuracy` relative to the data's size at each time, or to their mean size. Collective.

    `weights` are the nodes' masses, by which a load is measured in L².
    """
    survey, comm = Survey(term.datum, term.node, term.rule, end), term.rule.comm
    if survey.moving_jump or survey.unresolved_from is not None or survey.notes() or survey.singularity():
        raise Declined(f"{term.datum.key} is neither separable in space and time nor smooth")
    scales = np.sqrt(weights) if term.role == "value" else 1 / np.sqrt(weights)
    pending, profiles = _panels(survey, accuracy), np.zeros((0, weights.size))
    done: list[tuple[float, float, Array]] = []
    snapshots, mean = 0, 0.0
    while pending:
        low, high, degree = pending.pop()
        snapshots += degree + 1
        too_many = len(profiles) > min(_MOST_PROFILES, _MOST_ENTRIES / comm.allreduce(weights.size))
        if snapshots + sum(panel[2] for panel in pending) > _MOST_SNAPSHOTS or too_many:
            raise Declined(f"{term.datum.key} takes too many shapes")
        activity.report(f"Sampling {term.datum.key} at t = {low:.4g}")
        series = _to_series(degree) @ (term.at_times(_points(low, high, degree)) * scales)
        sizes = np.sqrt(summed(comm, np.einsum("in,in->i", series, series)))
        allowed = accuracy * max(sizes.max(), mean)
        if sizes[-_LAST:].max() > 3 * allowed:  # the sample points have missed something
            pending += [(low, (low + high) / 2, degree), ((low + high) / 2, high, degree)]
            continue
        mean += sizes[0] * (high - low) / end
        profiles = _extended(comm, profiles, series, allowed / 3)
        done.append((low, high, summed(comm, series @ profiles.T)))

    done.sort(key=lambda panel: panel[0])
    padded = [np.pad(c, ((0, 0), (0, len(profiles) - c.shape[1]))) for *_, c in done]
    relative = np.vstack([c / max(np.linalg.norm(c, axis=1).max(), mean, 1e-300) for c in padded])
    _, sizes, rotation = np.linalg.svd(relative, full_matrices=False)
    rotation, sizes = rotation[sizes > accuracy], sizes[sizes > accuracy]
    panels = [(low, high, c @ rotation.T) for (low, high, _), c in zip(done, padded, strict=True)]
    marginal = int((sizes < _MARGINAL * accuracy).sum())
    return Compressed(rotation @ profiles / scales, _factors(panels, accuracy), marginal, survey)


def _panels(survey: Survey, accuracy: float) -> list[tuple[float, float, int]]:
    """The ends and the degrees of panels on which the data are polynomials, at the survey's sample points.

    The survey's own times are checked too, so that no pulse hides between a panel's points.
    """
    walls = np.concatenate([[0], survey.switches, [survey.end]])
    mean = float(np.trapezoid(survey.sizes, survey.times) / survey.end)
    pending = list(zip(walls[:-1].tolist(), walls[1:].tolist(), strict=True))
    found: list[tuple[float, float, int]] = []
    while pending:
        if _DEGREES[0] * (len(found) + len(pending)) > _MOST_SNAPSHOTS:
            raise Declined(f"{survey.datum.key} changes too often")
        low, high = pending.pop()
        inside = survey.times[(survey.times > low) & (survey.times < high)]
        for degree in _DEGREES:
            values = survey.sample(_points(low, high, degree))
            series, allowed = _to_series(degree) @ values, accuracy * max(abs(values).max(), mean)
            if abs(series[-_LAST:]).max() > allowed:
                continue
            between = chebyshev.chebvander(2 * (inside - low) / (high - low) - 1, degree) @ series
            if not inside.size or abs(between - survey.sample(inside)).max() <= 3 * allowed:
                found.append((low, high, degree))
                break
        else:
            pending += [(low, (low + high) / 2), ((low + high) / 2, high)]
    return found


def _points(low: float, high: float, degree: int) -> Array:
    return np.asarray(low + (high - low) * (1 + chebyshev.chebpts1(degree + 1)) / 2)


def _to_series(degree: int) -> Array:
    """The matrix from the values at the `_points` to the Chebyshev coefficients."""
    return np.asarray(np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(degree + 1), degree)))


def _extended(comm: MPI.Comm, profiles: Array, rows: Array, allowed: float) -> Array:
    """Orthonormal profiles that give the rows too, to within what is `allowed`.

    A Gram matrix shows directions down to 1e-6 of the largest, so this takes a round for each six digits.
    """
    while True:
        rows = rows - summed(comm, rows @ profiles.T) @ profiles
        squares, directions = np.linalg.eigh(summed(comm, rows @ rows.T))
        if not (kept := squares > max(allowed**2, 1e-12 * squares[-1])).any():
            return profiles
        news = (directions[:, kept] / np.sqrt(squares[kept])).T @ rows
        news -= summed(comm, news @ profiles.T) @ profiles
        news = np.linalg.inv(np.linalg.cholesky(summed(comm, news @ news.T))) @ news
        profiles = np.vstack([profiles, news])


def _factors(panels: list[tuple[float, float, Array]], accuracy: float) -> list[ExponentialPolynomial]:
    """Each panel's Chebyshev series (degree + 1, profiles), on even pieces of a low degree."""
    knots, values = [np.zeros(1)], []
    for low, high, series in panels:
        pieces, degree, allowed = 1, len(series) - 1, accuracy * abs(series).max(initial=0) / 3
        while True:
            shares = (np.arange(pieces) + np.append(NODES, 0)[:, None]) / pieces
            found = (
                chebyshev.chebvander(2 * shares - 1, degree) @ series
            )  # (nodes and start, pieces, profiles)
            if abs(through_nodes(found[:-1])[0] - found[-1]).max(initial=0) <= allowed or pieces > 2000:
                break
            pieces = int(1.5 * pieces + 1)
        knots.append(np.linspace(low, high, pieces + 1)[1:])
        values.append(found[:-1])
    edges, coefficients = np.concatenate(knots), through_nodes(np.hstack(values)).astype(complex)
    rates = np.zeros(edges.size - 1, dtype=complex)
    return [ExponentialPolynomial(edges, [(rates, c)]) for c in np.moveaxis(coefficients, 2, 0)]
