"""What `solve` returns: frames, values, tables, displays, pickles and progress."""

import copy
import multiprocessing
import pickle
import sys
import time
import types
from concurrent.futures import ProcessPoolExecutor
from xml.etree import ElementTree

import launch
import numpy as np
import pandas
import pytest
from cases import LINE, run, series, written
from scipy.special import erfcx

import subdiffx as sd
from subdiffx.runtime import activity, console
from subdiffx.solutions import progress, request

METHOD = sd.Method(degree=3)


def rod(t, x):
    return erfcx(np.pi**2 * np.sqrt(t)) * np.sin(np.pi * np.asarray(x))


def solved(**options):
    problem = sd.Problem(sd.interval(cells=20), 0.5, initial="sin(pi*x)", parameters={"L": 0.5})
    return sd.solve(problem, sd.TimeGrid(1, 10), METHOD, **options)


def test_values_at_points_and_frame_times():
    solution, x = solved(times=[0.123, 0.3]), np.array([0.01, 0.37, 1])
    assert solution.times == pytest.approx([0.123, 0.3, 1])
    assert solution.at(0.37) == pytest.approx(rod(1, 0.37), rel=1e-5)
    assert solution.at(x, 0.3) == pytest.approx(rod(0.3, x), abs=1e-6)
    assert solution.at(x, solution.times) == pytest.approx(rod(solution.times[:, None], x), abs=1e-6)
    assert np.isnan(solution.at([0.5, 2])).tolist() == [False, True]
    assert solution.field() is solution.u
    assert solution.field(0.123).x.array.max() == pytest.approx(rod(0.123, 0.5), rel=1e-5)


def test_which_frames_are_kept(monkeypatch):
    assert solved().times.tolist() == [1]
    assert solved(frames=2, times=[0.123]).times.tolist() == [0, 0.5, 1]
    monkeypatch.setattr(request, "_MOST_BYTES", 600)
    assert solved(times=[0.2, 0.4]).times.tolist() == [1]
    assert solved(frames=np.array([0.2, 0.4])).times.tolist() == [0.2, 0.4, 1]


def test_integrals_and_series_reach_pandas():
    solution = solved(integrals={"moment": "x*u"}, series={"centre": "moment/mass/L"})
    table = pandas.DataFrame(solution.series).set_index("t")
    assert list(table) == ["mass", "moment", "centre"]
    assert table["moment"].to_numpy() == pytest.approx(rod(table.index.to_numpy(), 0.5) / np.pi, rel=1e-5)
    assert table["centre"].to_numpy() == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.at(0.5, 0.29), "t = 0.29: no field was kept.*nearest of `times` is 0.3. Take"),
        (lambda s: s.at([2, 3]), r"none of the points is in the mesh \(x from 0 to 1\)"),
        (lambda s: s.at("left"), "points = 'left': give a point of 1"),
        (lambda s: s.field(species="v"), "species = 'v': .*Choose from: u"),
        (lambda s: solved(frames={1}), "frames = .1.: give their number"),
        (lambda s: solved(frames=[2]), "frames = 2.0: keep every time"),
        (lambda s: solved(labels={"mas": "M"}), "labels.mas names no axis.*Did you mean 'mass'"),
        (lambda s: solved(labels={"t": {"units": "s"}}), "labels.t.units.*Did you mean 'unit'"),
        (lambda s: solved(profiles={"a": (0, 2)}), "profiles.a.to = 2: .*outside"),
        (lambda s: solved(progress="yes"), "progress = 'yes': give True"),
        (lambda s: sd.solve(sd.Problem(sd.interval(), 0.5)), "time = None: give a subdiffx.TimeGrid"),
        (lambda s: sd.solve("case.toml"), "problem = 'case.toml': .*read_case"),
        (lambda s: sd.read_case("case.toml", {"model.source": np.sin}), "model.source = .*a case file can"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sd.InputError, match=message):
        call(solved(times=[0.3]))


def test_a_case_solves_as_the_command_does(tmp_path):
    path = written(tmp_path, f"{LINE}[output]\nframes = 4\nprobes = {{ p = [0.3] }}")
    settings = {"model.alpha": np.float64(0.7), "mesh.bounds": (0, 2), "boundary.left": {"flux": "t"}}
    case = sd.read_case(str(path), settings)
    folder = run(path, "model.alpha=0.7", "mesh.bounds=[0, 2]", "boundary.left.flux=t")
    solution = sd.solve(case)
    assert {name: list(values) for name, values in solution.series.items()} == {
        name: pytest.approx(values) for name, values in series(folder).items()
    }
    assert solution.times.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert solution.summary["case"]["model"]["alpha"] == 0.7
    assert [state.series["p"] for state in sd.states(case)] == pytest.approx(solution.series["p"])
    assert sd.modes(case, 1)[0] == pytest.approx([(np.pi / 4) ** 2], rel=1e-3)

    longer = sd.solve(case, sd.TimeGrid(2, 4), probes={"q": 1})
    assert (list(longer.series), longer.times[1]) == (["t", "mass", "q"], 0.5)
    assert "case" not in longer.summary


def test_species_are_fields_by_name():
    """Their sum is the rod's solution, and their difference decays faster."""
    species = {"a": sd.Species(initial="sin(pi*x)", source="b - a"), "b": sd.Species(source="a - b")}
    problem, grid = sd.Problem(sd.interval(cells=10), 0.5, species=species), sd.TimeGrid(1)
    solution = pickle.loads(pickle.dumps(sd.solve(problem, grid, METHOD, times=[0.25])))
    for name, sign in (("a", 1), ("b", -1)):
        t = solution.times
        exact = (rod(t, 0.5) + sign * erfcx((np.pi**2 + 2) * np.sqrt(t))) / 2
        assert solution.at(0.5, t, name) == pytest.approx(exact, abs=1e-5)
        assert solution.u[name].x.array.max() == pytest.approx(exact[-1], abs=1e-5)
    assert list(next(sd.states(problem, grid, METHOD)).u) == ["a", "b"]
    with pytest.raises(sd.InputError, match=r"species = None: .*Choose from: a, b"):
        solution.at(0.5)


def test_displays_are_short_and_keep_names_as_text():
    name = "<b>&\x1b"
    solution = solved(probes={name: 0.5} | {f"p{k}": 0.25 for k in range(100)})
    *_, state = sd.states(
        sd.Problem(sd.interval(cells=20), 0.5, initial="sin(pi*x)"),
        sd.TimeGrid(1, 2),
        METHOD,
        probes={name: 0.5},
    )
    for shown in (solution, state):
        text, cells = repr(shown), [e.text for e in ElementTree.fromstring(shown._repr_html_()).iter("td")]
        assert len(text) < 800
        assert "\x1b" not in text
        assert f"{rod(1, 0.5):.5f}"[:-1] in text
        assert "<b>& " in cells
    assert "61 unknowns, 10 steps" in repr(solution)
    assert "86 more" in repr(solution)


def test_copies_and_pickles_hold_the_same_numbers():
    solution = solved(frames=2)
    made = sd.Solution(solution.u, solution.series, solution.summary)
    for other in (copy.copy(solution), copy.deepcopy(solution), pickle.loads(pickle.dumps(made))):
        assert other.at([0.11, 0.5]) == pytest.approx(solution.at([0.11, 0.5]), rel=1e-12)
    states = sd.states(sd.Problem(sd.interval(cells=4), 0.5, initial=1), sd.TimeGrid(1, 2))
    first, *_ = (pickle.loads(pickle.dumps(state)) for state in states)
    assert first.u.x.array == pytest.approx(1)


def test_cases_and_solutions_cross_to_a_process_pool(tmp_path):
    cases = [sd.read_case(written(tmp_path), {"model.diffusivity": D}) for D in (1, 2)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = [solution.at(0.5, 0.25) for solution in pool.map(sd.solve, cases, timeout=200)]
    assert found == pytest.approx([rod(0.25, 0.5), rod(1, 0.5)], rel=2e-3)


def test_a_script_shows_progress_only_when_asked(capsys, monkeypatch):
    monkeypatch.setattr(console, "_LEAST_SECONDS", 0)
    solved()
    assert capsys.readouterr().out == ""
    solved(progress=True)
    assert "step 10 of 10, t = 1 of 1\n" in capsys.readouterr().out


def test_a_notebook_gets_one_line_that_is_cleared(monkeypatch):
    lines = []

    def show(content, **_):
        lines.append(content["text/plain"])
        return types.SimpleNamespace(update=show)

    shell = types.SimpleNamespace(kernel=1)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(display=show))
    monkeypatch.setattr(progress, "DELAY", 0)
    with progress.shown(None, sd.interval().mesh.comm):
        activity.report("half way")
        while not any("half way" in line for line in lines):
            time.sleep(0.01)
    assert lines[-1] == ""


def test_more_frames_than_mpi_has_communicators():
    code = """
import numpy as np
import subdiffx as sd

problem = sd.Problem(sd.interval(cells=4), 1, initial="0*x", source=1, boundary={"default": sd.Flux()})
solution = sd.solve(problem, sd.TimeGrid(1, 2), frames=1100)
assert solution.times.size == 1101 and solution.field() is solution.u
np.testing.assert_allclose(solution.at(0.3, solution.times), solution.times, atol=1e-12)
"""
    launch.python(code, ranks=2)
