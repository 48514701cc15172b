"""Reservoirs, films, partitions, kinds of stores and decay, as they are stated."""

import re

import pytest

from subdiffx import Flux, InputError, Interface, Memory, Reservoir, Species, Transfer, Value
from subdiffx.problem.statement import Statement


def cell(**reservoir):
    return {
        "boundary": {"left": Value(reservoir="donor")},
        "reservoirs": {"donor": Reservoir(**{"volume": 2} | reservoir)},
    }


def grains(**keys):
    return {"memory": {"grains": Memory(**keys)}}


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (cell(), "reservoirs.donor adds a reservoir"),
        (grains(kind="spheres", rate=1), "model.memory adds a term"),
        ({"alpha": [0.1, 0.6]}, "model.alpha is not one number"),
        ({"decay": 0.3}, "model.decay is not 0"),
        ({"partition": {"skin": 8}}, "model.partition is not 1"),
        ({"alpha": [0.5, 0.5], "decay": 0, "partition": {"skin": 1}}, None),
    ],
)
def test_what_is_not_the_papers_model_has_a_reason(arguments, reason):
    assert Statement(**{"alpha": 0.5} | arguments).departure() == reason


@pytest.mark.parametrize(
    ("arguments", "key", "words"),
    [
        (cell(samples={"times": [1], "volume": 3}), "reservoirs.donor.samples.volume", "larger than its"),
        (cell(samples={"times": [0.3, 0.1 + 0.2], "volume": 1}), "reservoirs.donor.samples.times", "once"),
        (cell(samples={"times": [2, 1], "volume": 1}), "reservoirs.donor.samples.times", "rising order"),
        (cell(samples={"times": [0], "volume": 1}), "reservoirs.donor.samples.times", "after 0"),
        (cell(samples={"times": [1, 2, 3], "volume": [1, 1]}), "reservoirs.donor.samples.volume", "each of"),
        (cell(samples={"times": [1]}), "reservoirs.donor.samples.volume", "give the times and"),
        (cell(volume=0), "reservoirs.donor.volume", "positive"),
        (cell(volume="1 + t"), "reservoirs.donor.volume", "one number"),
        (cell(flow=-1), "reservoirs.donor.flow", "zero or positive"),
        (cell(feed="x"), "reservoirs.donor.feed", "stirred"),
        (cell() | {"alpha": "0.5 + x/4"}, "reservoirs.donor", "balances amounts"),
        (cell() | {"tempering": {"core": 1}}, "reservoirs.donor", "balances amounts"),
        (cell() | {"boundary": {"left": Flux(0)}}, "reservoirs.donor", "touches nothing"),
        (cell() | {"boundary": {"left": Value(reservoir="doner")}}, "boundary.left.reservoir", "donor"),
        (
            cell() | {"boundary": {"left": Transfer(1, 2, reservoir="donor")}},
            "boundary.left.ambient",
            "level",
        ),
        (cell() | {"parameters": {"donor": 1}}, "reservoirs", "rename"),
        (cell() | {"species": {"a": Species(), "b": Species()}}, "reservoirs.donor.species", "whose"),
        (
            cell(species="a") | {"species": {"a": Species(), "b": Species()}},
            "boundary.left.reservoir",
            "not b",
        ),
        (grains(kind="sphere", rate=1), "model.memory.grains.kind", "spheres"),
        (grains(kind="spheres"), "model.memory.grains.rate", "needs it"),
        (grains(kind="spheres", rate=0), "model.memory.grains.rate", "positive"),
        (grains(kind="spheres", rate=1, alpha=0.5), "model.memory.grains.alpha", "Remove"),
        (grains(kind="slabs", rate=1, spread=1), "model.memory.grains.spread", "Remove"),
        (grains(kind="lognormal", rate=1), "model.memory.grains.spread", "needs it"),
        (grains(alpha=0.5, rate=1), "model.memory.grains.rate", "kind"),
        ({"alpha": [0.5, 1.2]}, "model.alpha", "within 0 to 1"),
        ({"alpha": [0, 0]}, "model.alpha", "within 0 to 1"),
        ({"alpha": [0.1, 0.2, 0.3]}, "model.alpha", "a range"),
        ({"decay": -1}, "model.decay", "zero or positive"),
        ({"decay": "u"}, "model.decay", "one number"),
        ({"partition": {"skin": 0}}, "model.partition.skin", "positive"),
        ({"interfaces": {"film": Interface(["a", "a"], 1)}}, "interfaces.film.between", "two regions"),
        ({"interfaces": {"film": Interface(["a", "b"], -1)}}, "interfaces.film.transfer", "zero or positive"),
        (
            {"interfaces": {"one": Interface(["a", "b"], 1), "two": Interface(["b", "a"], 1)}},
            "interfaces.two.between",
            "one film",
        ),
    ],
)
def test_nonsense_is_refused_by_its_key(arguments, key, words):
    with pytest.raises(InputError, match=re.escape(words)) as refused:
        Statement(**{"alpha": 0.5} | arguments)
    assert refused.value.key == key
