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
    """`sd.fit` on the slab. Other keywords change the problem, which starts with the true values.

    It spares the trials of the profiles, unless the `options` of `sd.fit` ask for them.
    """
    domain = sd.interval([0, 1], 60)

    def fit(
        data=RELEASE,
        free="alpha,diffusivity",
        grid=GRID,
        left=EMPTIED,
        bounds=None,
        weights=None,
        compare=False,
        options=None,
        **model,
    ):
        model = {"alpha": 0.6, "diffusivity": 0.3, "initial": 1} | model
        problem = sd.Problem(domain, boundary={"left": left, "right": SEALED}, **model)
        options = {"bounds": bounds, "weights": weights, "intervals": "linear"} | (options or {})
        return sd.fit(problem, grid, data, free, METHOD, probes=PROBES, compare=compare, **options)

    return fit
