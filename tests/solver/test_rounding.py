"""Where rounding threatens a result, the run says so. Every case is decades from a warning's threshold."""

import pytest

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("error:.*rounding:subdiffx.AccuracyWarning")
SEALED = {"default": sd.Flux()}


def test_an_anisotropy_that_rounding_cannot_hold():
    def mass(ratio):
        """The steady state is u = y, whatever the diffusivity along x."""
        boundary = SEALED | {"bottom": sd.Value(0), "top": sd.Value(1)}
        problem = sd.Problem(sd.rectangle(cells=4), 1, diffusivity=[[ratio, 0], [0, 1]], boundary=boundary)
        return sd.solve(problem, sd.TimeGrid(50, 1)).series["mass"][-1]

    assert mass(1e6) == pytest.approx(0.5, rel=1e-8)
    with pytest.warns(sd.AccuracyWarning, match="rounding may put the slowest part of the solution off"):
        assert mass(1e13) == pytest.approx(0.5, rel=0.01)
    with pytest.raises(sd.SolveError, match="rounding swamps the slowest part"):
        mass(1e20)


def test_sources_that_all_but_cancel_in_a_body_that_is_all_but_sealed():
    def difference(end):
        """The steady state of −u″ = x − 1/2 rises by 1/12 from one end to the other."""
        boundary = SEALED | {"left": sd.Transfer(1e-13)}
        problem = sd.Problem(sd.interval(cells=8), 1, source="x - 0.5", boundary=boundary)
        found = sd.solve(problem, sd.TimeGrid(end, 1), probes={"a": 0, "b": 1}).series
        return found["b"][-1] - found["a"][-1]

    assert difference(1e6) == pytest.approx(1 / 12, rel=1e-6)
    with pytest.warns(sd.AccuracyWarning) as caught:
        difference(1e14)
    assert any("which all but cancel, may shift the solution" in str(each.message) for each in caught)


def test_a_contrast_under_collocation():
    def flux(contrast):
        """Through two layers in series, each of length 1/2 in all."""
        layers = f"where(abs(x - 0.5) < 0.25, {contrast}, 1)"
        problem = sd.Problem(sd.interval(cells=4), 1, diffusivity=layers, boundary={"left": sd.Value(1)})
        grid, method = sd.TimeGrid(50, tolerance=1e-3), sd.Method(scheme="collocation")
        return sd.solve(problem, grid, method, fluxes=["left"]).series["flux_left"][-1]

    assert flux(1e3) == pytest.approx(2 / (1 + 1e-3), rel=1e-3)
    with pytest.warns(sd.AccuracyWarning, match=r"the diffusivity spans 1e\+13"):
        assert flux(1e13) == pytest.approx(2, rel=0.01)
