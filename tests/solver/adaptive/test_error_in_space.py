"""`mesh.tolerance`, and the look that every run takes at its mesh, against exact answers."""

import launch
import numpy as np
import pytest
import rough_problems
from cases import run, stopped, summary, written
from sampling import WHOLE
from scipy import stats

import subdiffx as sd
from subdiffx.solver.adaptive import search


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
    seeds = range(120) if WHOLE else (0, 1, 2, 3, 4, 6, 9, 13)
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
    for failures in (1 - caught, false):  # a sample of a dozen may be unlucky, but the whole may not
        assert failures.sum() <= (
            0.05 * failures.size if WHOLE else stats.binom.ppf(0.95, failures.size, 0.05)
        )


CASE = """
model = { alpha = 0.6, initial = 1, diffusivity = 0.01, source = "cos(x*t)" }
mesh = { shape = "disk", radius = 1, tolerance = 1e-3 }
time = { end = 1 }
method = { scheme = "collocation" }
output = { frames = 2, checkpoint_seconds = 0 }
"""


def test_a_stopped_run_keeps_its_mesh_on_other_ranks(tmp_path):
    case = written(tmp_path, CASE)
    reference, folder = summary(run(case)), stopped(case, 5)
    done = launch.subdiffx("run", case, "--output", folder, "--resume", ranks=2)
    assert (done.returncode, done.stderr) == (0, "")
    assert all(summary(folder)[key] == reference[key] for key in ("cells", "degree", "meshes"))
    # Two searches agree but for rounding, which a difference of two solutions magnifies.
    assert summary(folder)["space_error"] == pytest.approx(reference["space_error"], rel=1e-6, abs=0)


@pytest.mark.parametrize(("seed", "ranks"), [(0, 3), (1, 2)])
def test_the_search_on_several_ranks(seed, ranks):
    check = f"assert max(searched({seed}).values())[0] < 1"
    launch.python(f"from test_error_in_space import searched\n{check}", ranks=ranks)


def test_a_tolerance_beyond_the_memory_is_refused_with_what_is_in_reach(monkeypatch):
    monkeypatch.setattr(search, "job_memory", lambda comm: 1e8)
    with pytest.raises(sd.InputError, match=r"mesh.tolerance = 1e-08.*About \S+ is within reach"):
        sd.solve(sd.Problem(sd.rectangle(tolerance=1e-8), 0.5, source=1), sd.TimeGrid(1), sd.Method(degree=1))
