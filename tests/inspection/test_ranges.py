"""Tables in space, and the warning about a table that is looked up beyond its rows."""

import numpy as np
import pytest

import subdiffx as sd

TABLES = {"level": ([0, 0.25, 0.5, 0.75, 0.98], [1, 3, 2, 2, 4])}


def warnings_of(end=1, **data):
    solution = sd.solve(sd.Problem(sd.interval(cells=4), 0.5, tables=TABLES, **data), sd.TimeGrid(end))
    return [note for note in solution.summary["warnings"] if "looks up" in note]


@pytest.mark.filterwarnings("ignore::subdiffx.AccuracyWarning")
@pytest.mark.parametrize(
    ("data", "words"),
    [
        (
            {"source": "level(60*t)"},
            "model.source looks up tables.level at 60, and its rows run from 0 to 0.98",
        ),
        (
            {"diffusivity": "level(x - 1)"},
            "at -1, and its rows run from 0 to 0.98. Beyond them it stays at 1.",
        ),
        ({"boundary": {"left": sd.Value("level(2*t)")}}, "level(min(…, 0.98))"),
        ({"source": "level(t)*level(x)"}, None),
        ({"source": "level(min(60*t, 0.98))"}, None),
        ({"source": "level(2*t)*(t < 0.4)"}, None),
        ({"boundary": {"left": sd.Value("level(9*x)")}}, None),
    ],
)
def test_a_look_beyond_the_rows_is_named(data, words):
    assert [words in note for note in warnings_of(**data)] == ([True] if words else [])


def test_a_table_may_end_at_zero_on_an_interval_without_a_far_end():
    tables, ground = {"spill": ([0, 1, 2], [1, 1, 0])}, sd.interval([0, "inf"], tolerance=1e-2)
    problem = sd.Problem(ground, 1, initial="spill(x)", boundary={"left": sd.Flux(0)}, tables=tables)
    solution = sd.solve(problem, sd.TimeGrid(1), frames=1)
    assert solution.summary["warnings"] == []
    assert solution.series["mass"][-1] == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("scheme", ["bdf3-l2", "collocation"])
def test_a_table_in_space(scheme):
    x, y = np.linspace(0, 1, 9), np.random.default_rng(0).uniform(1, 2, 9)
    problem = sd.Problem(
        sd.interval(cells=64),
        1,
        diffusivity="porosity(x)",
        boundary={"left": sd.Value(1)},
        tables={"porosity": (x, y)},
    )
    solution = sd.solve(problem, sd.TimeGrid(20), sd.Method(scheme=scheme, degree=2), fluxes=["left"])
    resistance = np.sum(np.diff(x) * np.diff(np.log(y)) / np.diff(y))
    assert solution.series["flux_left"][-1] == pytest.approx(1 / resistance, rel=1e-5)
