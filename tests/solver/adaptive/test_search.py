"""The search for a mesh: offsets and units, solutions on which it cannot converge, and events."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special

import subdiffx as sd
from subdiffx.solver.adaptive import search
from subdiffx.solver.adaptive.confirmation import LastTrial

pytestmark = pytest.mark.filterwarnings("ignore::subdiffx.AccuracyWarning")

# The offset and the unit of u, and the unit of length.
CONVENTIONS = [(0, 1, 1), (273.15, 1, 1), (-40, -1e-6, 1e3)]


def wall(bulk, face, convention, **mesh):
    """Heat enters or leaves a thick wall. Returns the summary, and the probe in the first convention."""
    offset, unit, metre = convention
    domain = sd.interval((0, 0.3 * metre), **mesh)
    boundary = {"left": sd.Value(unit * (face + offset)), "right": sd.Flux()}
    problem = sd.Problem(
        domain, 1, diffusivity=5e-7 * metre**2, initial=unit * (bulk + offset), boundary=boundary
    )
    solution = sd.solve(problem, sd.TimeGrid(600), frames=[600], probes={"p": [0.03 * metre]})
    return solution.summary, solution.series["p"][-1] / unit - offset


@pytest.mark.parametrize(("bulk", "face"), [(0, 10), (10, 0)])
def test_the_check_of_every_run_does_not_depend_on_offsets_or_units(bulk, face):
    for cells, expected in ((6, 1), (100, 0)):
        notes = [wall(bulk, face, convention, cells=cells)[0]["warnings"] for convention in CONVENTIONS]
        assert [len(some) for some in notes] == [expected] * 3
        assert len({re.search(r"may be (\d+) %", some[0])[1] for some in notes if some}) == expected


@pytest.mark.parametrize(("bulk", "face"), [(0, 10), (10, 0)])
def test_the_chosen_mesh_does_not_depend_on_offsets_or_units(bulk, face):
    change = (face - bulk) * special.erfc(0.03 / (2 * np.sqrt(5e-7 * 600)))
    cells = []
    for convention in CONVENTIONS:
        summary, probe = wall(bulk, face, convention, cells=3, tolerance=1e-3)
        assert summary["warnings"] == []
        assert probe - bulk == pytest.approx(change, rel=1e-3)
        cells.append(summary["cells"])
    assert cells == pytest.approx([cells[0]] * 3, abs=1)  # a cell may be on the verge of being cut


def test_a_constant_field_needs_no_mesh():
    problem = sd.Problem(
        sd.disk(1, size=0.5, tolerance=1e-2), 0.5, initial=293, boundary={"outer": sd.Value(293)}
    )
    summary = sd.solve(problem, sd.TimeGrid(1), frames=[1], probes={"p": [0.1, 0.2]}).summary
    assert (summary["warnings"], summary["meshes"]) == ([], 1)


def test_a_field_that_has_decayed_to_noise_is_not_refined():
    domain = sd.interval(coordinates="spherical", cells=8, tolerance=1e-4)
    solution = sd.solve(sd.Problem(domain, 1, initial=1), sd.TimeGrid(1000), frames=[1000])
    assert solution.summary["cells"] <= 64
    assert abs(solution.series["mass"][-1]) < 1e-8
    assert max(solution.summary["space_error"].values()) <= 1e-4


def test_a_small_remainder_that_the_steps_resolve_meets_the_tolerance_itself():
    domain = sd.interval(cells=2, tolerance=1e-3)
    solution = sd.solve(sd.Problem(domain, 1, initial=1), sd.TimeGrid(1.5, tolerance=1e-10), frames=[1.5])
    assert solution.series["mass"][-1] == pytest.approx(
        8 / np.pi**2 * np.exp(-1.5 * np.pi**2), rel=1e-3, abs=0
    )
    assert solution.summary["warnings"] == []


def seed(tolerance):
    """Below the order 1, a release at the centre of a sphere stays as singular as 1/r."""
    domain = sd.interval(coordinates="spherical", cells=4, tolerance=tolerance)
    points = {"seed": sd.PointSource([0], amount=2)}
    problem = sd.Problem(domain, 0.7, diffusivity=0.1, points=points, boundary={"default": sd.Flux()})
    return sd.solve(problem, sd.TimeGrid(1, steps=20), frames=[1])


def test_a_tolerance_out_of_reach_is_declined_with_one_that_works():
    with pytest.raises(sd.SolveError, match=r"near x = \S+e-\d+, and finer cells") as declined:
        seed(1e-7)
    advised = float(re.search(r"Give mesh.tolerance = (\S+),", str(declined.value))[1])
    solution = seed(advised)
    assert advised < 0.01
    assert solution.summary["meshes"] <= 6
    assert solution.series["mass"][-1] == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("unknowns", "errors", "stalled"),
    [
        ([100, 1000, 8000, 60_000], [2.8, 7, 5.2, 6.3], True),  # noise
        ([100, 130, 160, 190, 220, 250], [2, 2, 2, 2, 2, 2], False),  # on the way to a thin layer
        ([100, 130, 160, 190, 220], [0.02, 0.015, 0.012, 0.011, 0.01], True),
        ([100, 1000, 8000, 60_000], [1, 0.3, 0.05, 0.01], False),
    ],
)
def test_progress_is_judged_by_passes_and_by_cost(unknowns, errors, stalled):
    progress = search.Progress(1e-3)
    for count, error in zip(unknowns, errors, strict=True):
        progress.add(count, np.array([error, 1e-4]))
    assert progress.stalled().tolist() == [stalled, False]


def test_a_run_that_contradicts_the_last_trial_says_so(monkeypatch):
    """The trials are made to miss half of the source, as long steps might."""
    problem = sd.Problem(sd.interval(tolerance=1e-3), 0.5, source=2)
    honest = sd.solve(problem, sd.TimeGrid(1), frames=[1]).summary
    compare = search.Comparison

    def misled(request, *others):
        return compare(replace(request, problem=replace(request.problem, source=1)), *others)

    monkeypatch.setattr(search, "Comparison", misled)
    summary = sd.solve(problem, sd.TimeGrid(1), frames=[1]).summary
    assert honest["warnings"] == []
    assert summary["warnings"][0].startswith("mesh.tolerance is not confirmed")
    assert summary["space_error"]["mass"] == pytest.approx(1, rel=1e-3)


def test_the_record_of_a_trial_keeps_its_names():
    trial = LastTrial(["u", "µ"], *np.ones((2, 2)), np.ones(1), np.ones((1, 2)), np.ones(2))
    record = trial.record()
    assert sorted(record) == [
        f"trial/{n}" for n in ("allowed", "errors", "names", "readings", "scales", "times")
    ]
    assert LastTrial.recorded(record).names == ["u", "µ"]


@pytest.mark.parametrize("share", [0.3, 0.01])
def test_the_time_of_an_early_event_meets_the_tolerance(share):
    """The only frame shows a smooth field. The smaller share is lost at once on the first mesh."""
    problem = sd.Problem(sd.interval(cells=2, tolerance=1e-2), 0.5, initial=1, boundary={"right": sd.Flux()})
    solution = sd.solve(problem, sd.TimeGrid(1), frames=[1], events={"out": f"mass < 1 - {share}"})

    def lost(t):
        """From a slab of depth 1, by the series of eigenfunctions."""
        roots = (np.arange(20_000) + 0.5) * np.pi
        return 1 - (2 / roots**2 * special.erfcx(roots**2 * np.sqrt(t))).sum()

    expected = np.exp(optimize.brentq(lambda s: lost(np.exp(s)) - share, -35, 0, xtol=1e-7))
    assert solution.summary["events"]["out"] == pytest.approx(expected, rel=1e-2, abs=0)
    assert solution.summary["space_error"]["events.out"] <= 1e-2


def test_a_steady_source_at_the_centre_of_a_sphere():
    """The solution settles at (1/r − 1)/2π, which needs cells too small for the paper's engine."""
    domain = sd.interval(coordinates="spherical", tolerance=1e-3)
    problem = sd.Problem(domain, 1, points={"well": sd.PointSource([0], rate=2)})
    solution = sd.solve(problem, sd.TimeGrid(3), frames=[3], probes={"p": [0.5]})
    assert solution.summary["warnings"] == []
    assert [solution.series[name][-1] for name in ("mass", "p")] == pytest.approx(
        [1 / 3, 0.5 / np.pi], rel=1e-3
    )
