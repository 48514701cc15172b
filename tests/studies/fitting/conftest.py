import pytest
from slab import (
    EMPTIED,
    GRID,
    METHOD,
    PROBES,
    RELEASE,
    SEALED,
)

import subdiffx as sd


@pytest.fixture(scope="module")
def fit():
    """`sd.fit` on the slab. Other keywords change the problem, which starts with the true values."""
    domain = sd.interval([0, 1], 60)

    def fit(
        data=RELEASE,
        free="alpha,diffusivity",
        grid=GRID,
        left=EMPTIED,
        bounds=None,
        weights=None,
        compare=False,
        **model,
    ):
        model = {"alpha": 0.6, "diffusivity": 0.3, "initial": 1} | model
        problem = sd.Problem(domain, boundary={"left": left, "right": SEALED}, **model)
        return sd.fit(
            problem, grid, data, free, METHOD, probes=PROBES, bounds=bounds, weights=weights, compare=compare
        )

    return fit
