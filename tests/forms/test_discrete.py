import pytest

import subdiffx as sd
from subdiffx.forms.discrete import Discrete


def departure(**data):
    return Discrete(sd.Problem(sd.interval(cells=8), 0.5, **data), 1).departure()


@pytest.mark.parametrize("reaction", ["x - 0.5", lambda x: x[0] - 0.5, {"near": -1, "default": 2}])
def test_a_reaction_that_is_negative_somewhere_leaves_the_papers_model(reaction):
    assert "model.reaction is negative at x = 0." in departure(reaction=reaction, regions={"near": "x < 0.3"})


def test_a_reaction_that_is_negative_only_outside_the_mesh_does_not():
    assert departure(reaction="x*(1 - x)") is None
