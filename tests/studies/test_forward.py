"""The function from values to series, against exact answers."""

import numpy as np
from numpy.testing import assert_allclose
from slab import GRID, METHOD, SEALED, slab

import subdiffx as sd
from subdiffx.problem.observed import Observed
from subdiffx.studies.forward import ForwardModel


def test_new_values_give_their_series_from_one_factorisation():
    problem = sd.Problem(
        sd.interval([0, 1], 60),
        0.9,
        diffusivity="D/10",
        initial=1,
        boundary={"right": SEALED},
        parameters={"D": 1},
    )
    model = ForwardModel(problem, [("model", "alpha"), ("parameters", "D")], GRID, METHOD, Observed())
    times = np.array([0.1, 1, 3])
    for alpha, tenfold in [(0.6, 3), (0.4, 2)]:
        found = model(np.array([alpha, tenfold]), times)
        mass = found.table[:, found.run.columns.index("mass")]
        assert_allclose(mass, slab(alpha, tenfold / 10, times=times)["mass"], rtol=1e-5)
    assert model.work["factorizations"] == 1
    assert model.accepts(np.array([0.5, 1]), times)
    assert not model.accepts(np.array([0.5, -1]), times)
