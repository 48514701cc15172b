"""Numbers that stay symbols: binding them late changes nothing, and the trees tell what depends on them."""

import numpy as np
import pytest

import subdiffx as sd
from subdiffx.expressions import parser
from subdiffx.expressions.tree import evaluate
from subdiffx.problem.numbers import entries, lookup
from subdiffx.problem.parametric import ParametricProblem
from subdiffx.problem.problem import statement_of


@pytest.fixture(scope="module")
def opened():
    """The problem with the numbers of these names left open."""
    domain = sd.rectangle([[0, 1], [0, 1]], 1)

    def opened(names, alpha=0.5, **model):
        problem = sd.Problem(domain, alpha, **model)
        return ParametricProblem(
            problem, [lookup("free", n, entries(problem))[0].path for n in names.split()]
        )

    return opened


@pytest.mark.parametrize(
    "text",
    [
        "x*(1/p) + x/p + 1/(p*x) + 1/p*t",
        "p*x + p + (0 - p) - x^p",
        "1/where(p > 2, 3, x)",
        "where(p*(x > 0.5), t, p)*(p and x)",
        "level(p) + level(p*t) + mod(x, p) + sign(p - 1)",
    ],
)
@pytest.mark.parametrize("value", [1, 3, 0.7])
def test_a_bound_parameter_gives_the_tree_of_its_value(opened, text, value):
    tables = {"level": ([0, 2], [1, 5])}
    late = opened("p", source=text, parameters={"p": 9}, tables=tables).bind([value])
    written = opened("", source=text.replace("p", str(value)), tables=tables).problem
    first, second = (statement_of(each).equations[0].source["default"].node for each in (late, written))
    assert first == second


@pytest.mark.parametrize(
    ("text", "value"), [("1/level(1)", 1 / 3), ("1/level(p)", 1), ("atan2(0 - p, -1)", np.pi)]
)
def test_what_binding_makes_constant_is_a_number(opened, text, value):
    problem = opened("", source=text, parameters={"p": 0}, tables={"level": ([0, 2], [1, 5])}).problem
    assert statement_of(problem).equations[0].source["default"].node.constant == pytest.approx(value)


def test_binding_parses_nothing_and_keeps_what_it_does_not_touch(opened, monkeypatch):
    parametric = opened("k", initial="sin(x)", source="exp(-y)*k", parameters={"k": 2})
    before = statement_of(parametric.problem).equations[0]
    monkeypatch.setattr(parser, "_Parser", None)
    after = statement_of(parametric.bind([5])).equations[0]
    assert after.initial["default"].node is before.initial["default"].node
    assert after.source["default"].node.args[0] is before.source["default"].node.args[0]
    assert evaluate(after.source["default"].node, {"y": 0}) == 5


def test_a_value_that_breaks_a_formula_is_refused_by_its_key(opened):
    with pytest.raises(sd.InputError, match="a part of it is nan") as caught:
        opened("k", reaction="x*sqrt(k)", parameters={"k": 2}).bind([-1])
    assert caught.value.key == "model.reaction"


def test_a_parameter_that_is_changed_in_place_counts(opened):
    problem = opened("", source="k", parameters={"k": 2}).problem
    problem.parameters["k"] = 3
    assert statement_of(problem).equations[0].source["default"].node.constant == 3


def test_what_a_number_enters(opened):
    """Neither the e of 1e-3, nor a name in other capitals, nor a factor of 0 misleads."""
    parametric = opened(
        "e3 k K edge dose alpha",
        reaction="1e3*K",
        source="0*alpha*k",
        initial={"core": 1},
        regions={"core": "x < edge"},
        points={"well": sd.PointSource([0.5, 0.5], amount="2*dose")},
        parameters=dict.fromkeys(["e3", "k", "K", "edge", "dose"], 0.5),
    )
    equation = parametric.symbolic.equations[0]

    def names(holds):
        return [path[-1] for path in parametric.paths if holds(path)]

    assert names(parametric.enters) == ["k", "K", "edge", "dose", "alpha"]
    assert names(lambda path: parametric.enters(path, equation.reaction.values())) == ["K"]
    assert names(lambda path: parametric.enters(path, equation.source.values())) == ["k", "alpha"]
    assert names(parametric.moves_jump) == ["edge"]


@pytest.mark.parametrize(
    ("name", "model", "departure"),
    [
        ("alpha", {"source": "t^alpha"}, None),
        ("a", {"alpha": "a/2"}, None),
        ("a", {"reaction": "a"}, None),
        ("capacity", {}, "model.capacity is not 1"),
        ("velocity.y", {}, "model.velocity is not 0"),
        ("a", {"tempering": "max(a - 7, 0)"}, "model.tempering is not 0"),
    ],
)
def test_a_number_may_lead_away_from_the_papers_model(opened, name, model, departure):
    parametric = opened(name, parameters={"a": 1}, **model)
    assert statement_of(parametric.problem).departure() is None
    assert parametric.symbolic.departure() == departure


def test_derivatives_by_numbers(opened):
    parametric = opened(
        "E alpha off diffusivity",
        source="exp(-E/x)*t^alpha*(t < off) + level(E*x)",
        parameters={"E": 1, "off": 1},
        tables={"level": ([0, 2], [1, 7])},
    )
    equation, values = parametric.symbolic.equations[0], [1.5, 0.4, 3, 2]
    source, diffusivity = equation.source["default"], equation.diffusivity["default"][0][0]
    by_energy, by_order, by_off, by_diffusivity = (
        parametric.derivative(source, path, values) for path in parametric.paths
    )
    x, t = np.array([0.3, 0.9]), 2.0
    term = np.exp(-1.5 / x) * t**0.4
    assert evaluate(by_energy, {"x": x, "t": t}) == pytest.approx(-term / x + 3 * x, rel=1e-13)
    assert evaluate(by_order, {"x": x, "t": t}) == pytest.approx(term * np.log(t), rel=1e-13)
    assert by_off is None
    assert by_diffusivity.constant == 0
    assert parametric.derivative(diffusivity, parametric.paths[3], values).constant == 1
