"""The random problems of general_problems.py, solved to a tolerance by collocation.

`python tests/support/general_sweep.py linear|nonlinear FIRST LAST` prints a line for each seed.
"""

import sys

import general_problems
import numpy as np
from sweep import Outcome, statistics

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.solver.algebra.pencil import mass_of
from subdiffx.solver.run import Run


def fields(problem, grid, degree=1, times=(), **method):
    """The finished run, its rows after t = 0, and the fields there as (rows, species, nodes)."""
    run = Run(problem, grid, sd.Method(scheme="collocation", degree=degree, **method), Observed(), times)
    run.start()
    rows = [(t, batch.fields(t)) for batch in run.batches() for t in batch.times.tolist()]
    return run, *map(np.array, zip(*rows[1:], strict=True))


def error_of(known, run, times, found):
    """The largest error in L² at any row, beside the largest norm, for the worst species."""
    x = run.space.V.tabulate_dof_coordinates()[: run.space.size].T
    exact = known.exact(np.append(times, 1e-300) if known.problem.initial != 0 else times, x)
    norm = mass_of(run.discrete).norm
    errors, sizes = (
        [[norm(v) for v in row] for row in part] for part in (found - exact[: times.size], exact)
    )
    return float((np.max(errors, axis=0) / np.max(sizes, axis=0)).max())


def trial(kinds, seed):
    rng = np.random.default_rng([seed, len(kinds)])
    kind = kinds[seed % len(kinds)]
    known, tolerance = kind(rng), 10 ** -rng.uniform(2.5, 8.5)
    near = rng.choice(known.starts, 3) + known.end * 10 ** rng.uniform(-6, -1, 3)
    times = np.append(rng.uniform(0, known.end, 5), near[near < known.end])
    label = f"{seed} {kind.__name__} {known.label}"
    # Meshes this small are solved directly, unless an option for PETSc asks for the solver of large ones.
    petsc = {"pc_type": "lu"} if seed // len(kinds) % 2 else {}
    try:
        grid = sd.TimeGrid(known.end, tolerance=tolerance)
        run, *found = fields(known.problem, grid, known.degree, times, petsc=petsc)
    except sd.SolveError as error:
        return Outcome(f"{label} ({error})", tolerance, np.nan, np.nan, 0)
    summary = run.summary()
    label = (
        f"{summary['linear_solver']} {summary['passes']} passes {summary['rejected_steps']} rejected, {label}"
    )
    return Outcome(label, tolerance, summary["time_error"], error_of(known, run, *found), summary["steps"])


if __name__ == "__main__":
    outcomes = []
    for seed in range(int(sys.argv[2]), int(sys.argv[3])):
        outcomes.append(o := trial(getattr(general_problems, sys.argv[1].upper()), seed))
        ratios = f"{o.error / o.tolerance:.2g} {o.estimate / o.tolerance:.2g}"
        print(f"{o.tolerance:.0e} {ratios} {o.steps} {o.label}", flush=True)
    print(statistics(outcomes))
