"""A case file with several mistakes gets each of them once, and nothing else, in one message."""

import itertools
import re

import pytest
from cases import LINE, written

from subdiffx import InputError
from subdiffx.io.cases.case import read_case

SOUND = """\
[parameters]
rate = 2
span = "3*rate"
[model]
alpha = 0.5
initial = "sin(pi*x)"
source = "rate*t"
diffusivity = 1
[mesh]
shape = "interval"
cells = 8
[boundary.left]
transfer = 2
ambient = 1
[boundary.right]
value = 0
[time]
end = "span"
steps = 10
grading = 1.2
[method]
degree = 2
[output]
times = [1, 5]
fluxes = ["left"]
[output.probes]
p = [0.5]
[output.series]
taken = "inflow_left + p"
[output.labels]
p = "Middle"
"""
# What is replaced, by what, and how the message for it starts.
MISTAKES = [
    ("rate = 2", 'rate = "2*"', "parameters.rate = "),
    ("alpha = 0.5", "alhpa = 0.5", "model.alhpa = "),
    ("sin(pi*x)", "sin(omega*x)", "model.initial = "),
    ("diffusivity = 1", "diffusivity = 1,5", ".*line 8"),
    ("[boundary.left]\ntransfer", "[boundary.left]\ntranfser", "boundary.left.tranfser = "),
    ("[boundary.right]", "[boundary.rihgt]", "boundary.rihgt"),
    ("[time]", "[tiem]", r"\[tiem\]"),
    ("steps = 10", "steps = 10.5", "time.steps = "),
    ("degree = 2", "degree = 7", "method.degree = "),
    ('["left"]', '["left", "top"]', "output.fluxes"),
    ("p = [0.5]", "p = [5]", "output.probes.p = "),
]


def messages(tmp_path, mistakes, text=SOUND):
    for old, new, _ in mistakes:
        assert old in text
        text = text.replace(old, new, 1)
    with pytest.raises(InputError) as caught:  # noqa: PT012
        case = read_case(written(tmp_path, text))
        with case.reporting_all_mistakes():
            case._check_on(case.problem.domain)
    first, *rest = str(caught.value).split("\n  - ")
    assert not rest or first == f"the case has {len(rest)} mistakes:"
    return rest or [first]


def assert_each_once(found, mistakes):
    assert len(found) == len(mistakes), found
    for *_, start in mistakes:
        assert sum(bool(re.match(start, message)) for message in found) == 1, (start, found)


def test_one_two_and_all_mistakes(tmp_path):
    for count in (1, 2, len(MISTAKES)):
        for mistakes in itertools.combinations(MISTAKES, count):
            assert_each_once(messages(tmp_path, mistakes), mistakes)


def test_a_bad_mesh_hides_only_what_needs_it(tmp_path):
    mistakes = [('"interval"', '"intervall"', "mesh.shape = "), *MISTAKES[:3]]
    assert_each_once(messages(tmp_path, [*mistakes, MISTAKES[-1]]), mistakes)
    mistakes = [("cells = 8", "cells = -8", "mesh.cells = "), MISTAKES[2]]
    assert_each_once(messages(tmp_path, mistakes), mistakes)


@pytest.mark.parametrize(
    "mistake",
    [
        ("[mesh]", "[species.a]\nalpha = 7\n[mesh]", "species.a.alpha = "),
        ("[mesh]", "[points.well]\nat = [0.5]\namont = 1\n[mesh]", "points.well.amont = "),
        ("[mesh]", "[model.memory.slow]\ncapacity = 1\n[mesh]", "model.memory.slow.alpha is missing"),
        ("[mesh]", "[tables]\nlevel = logger.csv\n[mesh]", ".*line 10"),
        ("[mesh]", '[tables.level]\nflie = "logger.csv"\n[mesh]', "tables.level.flie = "),
        ("value = 0", "", r"\[boundary.right\] is empty"),
        ("value = 0", "value = 0\nflux = 1", "boundary.right.value and"),
        ("cells = 8", "size = 8", "mesh.size = "),
        ("steps = 10", "steps = 10\ntolerance = 1e-3", "time.steps and"),
    ],
)
def test_what_follows_from_a_mistake_is_not_reported(tmp_path, mistake):
    """The search also goes on past it, to the degree."""
    mistakes = [mistake, ("degree = 2", "degree = 7", "method.degree = ")]
    assert_each_once(
        messages(tmp_path, mistakes, SOUND.replace("inflow_left + p", "t").replace('p = "Middle"', "")),
        mistakes,
    )


def test_a_single_mistake_keeps_its_key(tmp_path):
    with pytest.raises(InputError) as caught:
        read_case(written(tmp_path, SOUND.replace("rate*t", "rate*")))
    assert caught.value.key == "model.source"


def test_an_empty_file_lists_what_is_required(tmp_path):
    required = [(None, None, f"{key} is missing") for key in ("model.alpha", "mesh.shape", "time.end")]
    assert_each_once(messages(tmp_path, [], ""), required)


def test_mistakes_of_set_join_those_of_the_file(tmp_path):
    with pytest.raises(InputError, match=r"(?s)3 mistakes.*model.soruce.*time.edn.*method.degree"):
        read_case(written(tmp_path, LINE), ["model.soruce=1", "time.edn=2", "method.degree=9"])


def test_the_list_is_bounded(tmp_path):
    with pytest.raises(InputError, match="more than 20 mistakes") as caught:
        read_case(written(tmp_path, LINE + "".join(f"key{k} = 1\n" for k in range(500))))
    assert str(caught.value).count("\n") == 20
