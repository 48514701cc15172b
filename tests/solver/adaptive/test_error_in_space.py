"""`mesh.tolerance`, and the look that every run takes at its mesh, against exact answers."""

import os

import numpy as np
import pytest
import rough_problems

import subdiffx as sd

WHOLE = bool(os.environ.get("SUBDIFFX_VERIFY"))


def searched(seed):
    """The true errors and their estimates, in tolerances, without the series that a warning gives up."""
    known, tolerance, method = rough_problems.with_tolerance(seed)
    try:
        solution = known.solved(method, min(tolerance / 30, 1e-5))
    except (sd.InputError, sd.SolveError) as error:
        if "mesh.tolerance" not in str(error):
            raise
        return None
    notes, estimates = solution.summary["warnings"], solution.summary["space_error"]
    return {
        name: (error / tolerance, estimates[name] / tolerance)
        for name, error in known.errors(solution).items()
        if not any(note.startswith(f"{name} does not meet") for note in notes)
    }


def looked_at(seed):
    """The true error of the worst field, and whether the run warned of its mesh."""
    known, method = rough_problems.on_even_mesh(seed)
    try:
        solution = known.solved(method, 1e-4)
    except sd.SolveError:  # a nonlinear model on far too few cells
        return np.inf, True
    errors = known.errors(solution)
    return max(errors[name] for name in known.fields), bool(solution.summary["warnings"])


@pytest.mark.statistical
def test_the_true_error_is_within_the_tolerance():
    seeds = range(120) if WHOLE else (0, 1, 2, 3, 4, 6, 9)
    outcomes = {seed: searched(seed) for seed in seeds}
    met = {seed: found for seed, found in outcomes.items() if found}
    worst = {seed: max(error for error, _ in found.values()) for seed, found in met.items()}
    ratios = [
        estimate / error for found in met.values() for error, estimate in found.values() if error > 0.01
    ]
    print(
        f"\n{len(seeds)} problems, {len(seeds) - len(met)} declined, error/tolerance: worst "
        f"{max(worst.values()):.2f}, median {np.median([*worst.values()]):.2f}; "
        f"median estimate/error {np.median(ratios):.1f}"
    )
    assert {seed: error for seed, error in worst.items() if error > 1} == {}
    assert len(met) >= 0.95 * len(seeds)


@pytest.mark.statistical
def test_large_errors_are_caught_and_small_ones_raise_no_alarm():
    errors, warned = np.transpose([looked_at(seed) for seed in range(450 if WHOLE else 30)])
    caught, false = warned[errors > 0.05], warned[errors < 0.002]
    print(f"\ncaught {caught.sum():.0f} of {caught.size}, false alarms {false.sum():.0f} of {false.size}")
    assert caught.mean() >= 0.95
    assert false.mean() <= 0.05
