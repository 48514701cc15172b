"""A case with every part of an apparatus: its numbers by name, and its solution on a mesh that is chosen."""

import mpmath
import numpy as np
import pytest
from cases import written

import subdiffx as sd
from subdiffx.io.cases.identity import identity
from subdiffx.problem.numbers import entries, lookup, with_numbers
from subdiffx.problem.problem import statement_of
from subdiffx.studies.fitting.model.parameters import free_parameters

CASE = """
[model]
alpha = [0.4, 0.9]
decay = 0.03
diffusivity = { patch = 1, skin = 0.05 }
partition = { patch = 2, skin = 8 }
memory.grains = { kind = "lognormal", rate = 0.15, spread = 0, capacity = 0.8 }

[regions]
patch = "x < 1"
skin = "x >= 1"

[interfaces.film]
between = ["patch", "skin"]
transfer = 0.4

[boundary.left]
reservoir = "donor"
transfer = 0.7

[reservoirs.donor]
volume = 1.5
initial = 1
flow = 0.02
samples = { times = [20], volume = 0.5 }

[mesh]
shape = "interval"
bounds = [0, "inf"]

[time]
end = 10

[output]
times = [0.1, 10]
frames_only = true
probes = { p = [1.1] }
"""
NAMES = "alpha.low alpha.high decay partition.skin grains.rate grains.spread grains.capacity film.transfer"
NAMES += " boundary.left.transfer donor.volume donor.initial"
NAMES += " donor.rate donor.flow donor.feed donor.samples.volume"


def exact(t):
    """The donor's level and the probe. Looking right from any place, flux = admittance · u/partition."""

    def transform(z, which):
        w = z + 0.03
        own = (w**0.9 - w**0.4) / (0.5 * mpmath.log(w))
        symbol = own + 0.8 * w / (1 + w / 0.15)
        patch, skin = mpmath.sqrt(symbol), mpmath.sqrt(symbol / 0.05)
        of_skin, of_patch = 8 * 0.05 * skin, 2 * patch
        behind = 1 / (1 / 0.4 + 1 / of_skin)
        fall = mpmath.cosh(patch) + behind / of_patch * mpmath.sinh(patch)
        at_face = (of_patch * mpmath.sinh(patch) + behind * mpmath.cosh(patch)) / fall
        whole = 1 / (1 / 0.7 + 1 / at_face)
        level = 1.5 / (1.5 * z + 0.02 + whole * w / own)
        probe = 8 * level * whole / at_face / fall * behind / of_skin * mpmath.exp(-0.1 * skin)
        return (level, probe)[which]

    return [float(mpmath.invertlaplace(lambda z, k=k: transform(z, k), t, method="talbot")) for k in (0, 1)]


def test_the_chosen_mesh_meets_its_tolerance(tmp_path):
    solution = sd.solve(sd.read_case(written(tmp_path, CASE)))
    found, expected = (
        np.array([solution.series[name][1:] for name in ("donor", "p")]),
        [exact(0.1), exact(10)],
    )
    for row, values in zip(found, np.transpose(expected), strict=True):
        assert row == pytest.approx(values, abs=1e-4 * values.max())
    assert solution.summary["warnings"] == []


@pytest.mark.parametrize("name", NAMES.split())
def test_a_number_has_one_name_for_settings_and_fits(tmp_path, name):
    def values(problem):
        return {(datum.key, datum.node) for datum in statement_of(problem).data()}

    path = written(tmp_path, CASE)
    case, changed = sd.read_case(path), sd.read_case(path, {name: 0.625})
    entry, _ = lookup("free", name, entries(case.problem))
    assert values(with_numbers(case.problem, [(entry.path, 0.625)])) == values(changed.problem)
    assert values(changed.problem) != values(case.problem)
    assert identity(changed) != identity(case)
    (free,) = free_parameters(case.problem, [name], {}, {}, {})
    assert (free.low >= 0) == (name not in ("donor.initial", "donor.rate", "donor.feed"))


@pytest.mark.filterwarnings("ignore:the residuals")  # exact data have no scatter
def test_a_level_is_fitted_under_its_own_name():
    """A stirred volume that empties into a half-space: c = erfcx(√(D t)/volume)."""
    t = np.geomspace(0.1, 10, 6)
    levels = [float(mpmath.exp(each / 4) * mpmath.erfc(each**0.5 / 2)) for each in t]
    well = {
        "boundary": {"left": sd.Value(reservoir="well")},
        "reservoirs": {"well": sd.Reservoir(1, initial=1)},
    }
    problem = sd.Problem(sd.interval([0, "inf"]), 1, **well)

    found = sd.fit(problem, sd.TimeGrid(10), {"t": t, "well": levels}, "well.volume")
    assert found.values["well.volume"] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    ("setting", "left"),
    [
        ("boundary.left.value=1", sd.Value(1)),
        ("boundary.left.ambient=1", sd.Transfer(0.7, 1)),
        ("boundary.left.reservoir=Donor", sd.Transfer(0.7, reservoir="Donor")),
        ("boundary.left.transfer=2", sd.Transfer(2, reservoir="donor")),
    ],
)
def test_a_setting_replaces_only_what_it_rivals(tmp_path, setting, left):
    settings = [setting, "mesh.bounds=[0, 2]", "mesh.cells=4", "boundary.right.reservoir=donor"]
    assert sd.read_case(written(tmp_path, CASE), settings).problem.boundary["left"] == left


def test_mistakes_come_together_and_without_echoes(tmp_path):
    text = CASE.replace("volume = 1.5", "volume = -1").replace("lognormal", "lognormall")
    text = text.replace("transfer = 0.4", "transfer = -0.4") + 'series = { twice = "2*donor" }'
    with pytest.raises(sd.InputError, match="the case has 3 mistakes"):
        sd.read_case(written(tmp_path, text))
