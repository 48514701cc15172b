"""Finite volumes for kinetics_desorption.toml, which share no code with the solver.

`python tests/support/kinetics_desorption.py CELLS` prints the series and their estimated errors.
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.special import ndtr

CASE = Path(__file__).with_suffix(".toml")
TIMES = np.array([400, 450, 455, 460, 465, 470, 475, 480, 490, 500.0])

BOLTZMANN, METAL, THICKNESS = 8.617333e-5, 6.3e28, 5e-4
SITES = METAL * np.array([1.3e-3, 4e-4])
ENERGIES = np.array([0.87, 1.0])
BEAM, DEPTH, WIDTH = 2.5e19, 4.5e-9, 2.5e-9
BEAM_OFF, RAMP_ON = 400, 450

# What `reference(800)` gives at TIMES, and a bound on its errors beside each series' largest size.
# fmt: off
CONVERGED = {
    "desorption": [2.397824e19, 2.399750e16, 7.216967e17, 2.676024e18, 4.437688e18,
                   4.054485e18, 3.165828e18, 2.045819e18, 5.003694e17, 1.291817e17],
    "mobile_mass": [4.499559e17, 1.999964e16, 1.118155e17, 1.501307e17, 1.423119e17,
                    1.092316e17, 1.061540e17, 1.228676e17, 1.471110e17, 1.523146e17],
    "shallow_mass": [7.509538e19, 7.244450e19, 7.081116e19, 6.023278e19, 3.657569e19,
                     1.314074e19, 5.245174e18, 2.705873e18, 8.609448e17, 3.194131e17],
    "deep_mass": [2.324033e19, 2.375186e19, 2.406391e19, 2.642404e19, 3.170476e19,
                  3.316532e19, 2.304516e19, 1.242761e19, 3.002589e18, 8.476558e17],
}
# fmt: on
UNCERTAINTY = 5e-4


def graded(cells):
    """Faces that are a smooth function of their index, so that the error is a series in 1/cells².

    The terms spread them over the source, over the micrometre that the beam fills, and over the rest.
    """
    x = np.append(0, np.geomspace(1e-12, THICKNESS, 200_000))
    index = np.arcsinh(x / 5e-9) + 12 * np.tanh(x / 1.5e-6) + np.arcsinh(x / 1e-6)
    return np.interp(np.linspace(0, index[-1], cells + 1), index, x)


def finite_volumes(cells, rtol=1e-7):
    """The series at TIMES, by name. The unknowns are (cells, 3): mobile, shallow and deep."""
    faces = graded(cells)
    widths = np.diff(faces)
    distances = np.diff([0, *(faces[:-1] + widths / 2), THICKNESS])
    implanted = BEAM * np.diff(ndtr((faces - DEPTH) / WIDTH)) / widths

    def coefficients(t):
        kT = BOLTZMANN * (300 + 8 * max(t - RAMP_ON, 0))
        diffusivity = 4.1e-7 * np.exp(-0.39 / kT)
        return diffusivity, diffusivity / (1.1e-10**2 * 6 * METAL), 1e13 * np.exp(-ENERGIES / kT)

    def rates(y, t, source):
        diffusivity, capture, release = coefficients(t)
        mobile, trapped = y[::3], y.reshape(-1, 3)[:, 1:]
        trapping = capture * mobile[:, None] * (SITES - trapped) - release * trapped
        leftward = diffusivity * np.diff(mobile, prepend=0, append=0) / distances
        return np.column_stack([np.diff(leftward) / widths + source - trapping.sum(axis=1), trapping]).ravel()

    state, rows = np.zeros(3 * cells), []
    atol = rtol * np.tile([1e19, 1e24, 1e24], cells)  # well under each species' size on the ramp
    for start, end in pairwise([0, *TIMES]):
        source = implanted * (end <= BEAM_OFF)
        options = {"ml": 3, "mu": 3, "rtol": rtol, "atol": atol, "tcrit": [end], "mxstep": 10**6}
        state = odeint(rates, state, [start, end], (source,), **options)[-1]
        rows.append([coefficients(end)[0] * state[0] / distances[0], *widths @ state.reshape(-1, 3)])
    return dict(
        zip(["desorption", "mobile_mass", "shallow_mass", "deep_mass"], np.transpose(rows), strict=True)
    )


def reference(cells):
    """Each series by Richardson's extrapolation, with its error beside its largest size.

    The error is the distance to the same extrapolation from meshes half as fine.
    """
    coarse, middle, fine = (finite_volumes(cells // factor) for factor in (4, 2, 1))
    found = {}
    for name in fine:
        before, best = ((4 * b[name] - a[name]) / 3 for a, b in [(coarse, middle), (middle, fine)])
        found[name] = best, float(abs(best - before).max() / abs(best).max())
    return found


if __name__ == "__main__":
    for name, (values, error) in reference(int(sys.argv[1])).items():
        print(f"{name} ± {error:.1e}:", *(f"{value:.6e}" for value in values))
