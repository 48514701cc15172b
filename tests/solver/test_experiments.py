"""Reservoirs, layers, kernels, decay, open ground and graded cells in random combinations."""

import experiment_sweep
import pytest
import sampling


@pytest.mark.statistical
@pytest.mark.parametrize("seed", sampling.seeds(3, 200))
def test_both_engines_meet_the_tolerance(seed):
    assert [(o.excess, o.label) for o in experiment_sweep.trial(seed) if not o.excess <= 1] == []
