"""The tolerance in time on random nonlinear models, and the references that judge it."""

import kinetics_reference as reference
import kinetics_sweep as sweep
import numpy as np
import pytest
from kinetics_model import Model, Unknown
from pymittagleffler import mittag_leffler
from sampling import WHOLE
from scipy.linalg import eigh
from scipy.special import gamma, wrightomega

# Each part may have 2 of its 126 models declined, which is under 2 %.
PARTS = [range(part * 126, (part + 1) * 126) for part in range(8)]
SAMPLE = [seed for seed in range(len(sweep.KINDS)) if sweep.kind_of(seed) not in sweep.HELD_OUT]
TIMES = np.array([0.001, 0.3, 0.7, 1.0])


@pytest.mark.statistical
@pytest.mark.parametrize("seeds", PARTS if WHOLE else [SAMPLE[::2], SAMPLE[1::2]])
def test_no_model_is_wrong_in_silence_and_few_are_declined(seeds):
    outcomes = [sweep.trial(seed) for seed in seeds]
    print(sweep.statistics(outcomes))
    assert [str(outcome) for outcome in outcomes if outcome.verdict not in ("right", "declined")] == []
    declined = [str(outcome) for outcome in outcomes if outcome.verdict == "declined"]
    assert len(declined) < 0.02 * len(outcomes), declined


def model(alpha, cells=0, tables=None, **species):
    return Model(alpha, tuple(TIMES.tolist()), species, cells, tables=tables or {})


def assert_vouched_for(model, exact, wanted=1e-6):
    """The reference is as sure as was wanted, and its error is within what it states, or at rounding."""
    answer = reference.solved(model, wanted)
    assert answer.uncertainty <= wanted
    assert answer.distance(model, np.reshape(exact, answer.values.shape)) <= answer.uncertainty + 1e-9


def relaxation(alpha, rate):
    return mittag_leffler(-rate * TIMES**alpha, alpha, 1.0).real


def ramp(alpha, start):
    """The fractional integral of a unit step."""
    return np.maximum(TIMES - start, 0) ** alpha / gamma(1 + alpha)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 0.9, 1])
class TestTheReference:
    def test_a_stiff_chain(self, alpha):
        chain = model(alpha, a=Unknown(1, "-1e4*a"), b=Unknown(0, "1e4*a", 2))
        fast, slow = relaxation(alpha, 1e4), relaxation(alpha, 2)
        assert_vouched_for(chain, np.transpose([fast, (slow - fast) * 1e4 / (1e4 - 2)]))

    def test_a_switch_in_u(self, alpha):
        crossing = (0.9 * gamma(1 + alpha)) ** (1 / alpha)
        exact = 293 + ramp(alpha, 0) + 2 * ramp(alpha, crossing)
        assert_vouched_for(model(alpha, u=Unknown(293, "where(u < 293.9, 1, 3)")), exact, 1e-5)

    def test_a_narrow_window(self, alpha):
        heat = Unknown(0, 1 / ramp(alpha, 0)[-1])
        opens, closes = 0.5**alpha, 0.505**alpha
        window = model(alpha, heat=heat, made=Unknown(0, f"({opens} < heat < {closes})"))
        exact = np.transpose([TIMES**alpha, ramp(alpha, 0.5) - ramp(alpha, 0.505)])
        assert_vouched_for(window, exact, 1e-5)

    def test_a_store_with_an_infinite_slope(self, alpha):
        freundlich = model(alpha, u=Unknown(0, 1, capacity="1 + u^-0.5", floor=1e-40))
        assert_vouched_for(freundlich, (np.sqrt(0.25 + ramp(alpha, 0)) - 0.5) ** 2)

    def test_rough_data_between_a_held_wall_and_a_leaking_one(self, alpha):
        """Two cells, by the eigenvectors of matrices that are written out."""
        walls = {"left": ("Value", 1), "right": ("Flux", "-3*u")}
        slab = model(alpha, 2, u=Unknown("where(x < 0.5, 0, 2)", floor=-np.inf, **walls))
        mass, stiffness = np.array([[4, 1], [1, 2]]) / 12, np.array([[4, -2], [-2, 5]])
        steady = np.linalg.solve(stiffness, [2, 0])
        start = np.linalg.solve(mass, [0.5 - 1 / 12, 0.5])
        rates, vectors = eigh(stiffness, mass)
        amplitudes = np.transpose([relaxation(alpha, rate) for rate in rates])
        free = steady + (amplitudes * np.linalg.solve(vectors, start - steady)) @ vectors.T
        assert_vouched_for(slab, np.column_stack([np.ones(TIMES.size), free]))


def test_the_reference_empties_a_vessel():
    exact = 1e-6 * wrightomega(np.log(1e6) + 1e6 * (1 - 2 * TIMES))
    assert_vouched_for(model(1, u=Unknown(1, "-2*u/(1e-6 + u)")), exact)


def test_the_reference_reads_a_table():
    exact = np.where(np.log(2) > TIMES, np.expm1(TIMES), 1 + 2 * (TIMES - np.log(2)))
    assert_vouched_for(model(1, tables={"rate": ([0, 1], [1, 2])}, u=Unknown(0, "rate(u)")), exact)


def test_the_reference_extends_a_rate_by_its_tangent():
    """The tangent of −3u/(1 + u) at 0 is −3u, so a slab that is negative throughout never meets the pole."""
    assert_vouched_for(model(1, 1, u=Unknown(-2, "-3*u/(1 + u)")), np.repeat(-2 * np.exp(-3 * TIMES), 2))


def test_the_judge_tells_a_silent_miss_from_an_admitted_one():
    warm = model(1, u=Unknown(293, 1, hull=(293, 294)))
    case = sweep.Case(0, warm, 1e-5, False, [reference.solved(warm, 1e-7)])
    exact = (293 + TIMES).reshape(-1, 1, 1)
    assert sweep.judged(case, exact + 0.9e-5, [])[0] == "right"
    assert sweep.judged(case, exact + 1.1e-5, ["the mesh is too coarse. Give mesh.tolerance"])[0] == "WRONG"
    assert sweep.judged(case, exact + 1.1e-5, ["the tolerance of 1e-05 was not met"])[0] == "declined"
    assert sweep.judged(case, exact - 2, [])[:2] == ("WRONG", "a false branch")
    assert sweep.judged(case, exact * np.nan, [])[0] == "WRONG"
