"""A program written against release 7d69c89. It uses every public name, and prints its results as JSON."""

import dataclasses
import json
import pickle
import tempfile
import warnings
from pathlib import Path

import numpy as np

import subdiffx as sd

warnings.simplefilter("ignore", sd.AccuracyWarning)
here, found = Path(__file__).parent, {}

column = sd.Problem(
    sd.interval([0, 1], cells=6),
    alpha=1,
    diffusivity=0.2 + 0.1 * sd.symbol("u") ** 2,
    capacity=2,
    velocity="v",
    memory={"immobile": sd.Memory(0.6, capacity=0.5, tempering=0.1)},
    boundary={"left": sd.Flux("level(t)"), "right": sd.Outflow()},
    points={"well": sd.PointSource(0.5, rate=0.2, amount=0.1)},
    parameters={"v": 0.5},
    regions={"near": "x < 0.5"},
    tables={"level": ([0, 1, 2], [0, 0.5, 0.2])},
)
solution = sd.solve(
    column,
    sd.TimeGrid(1, tolerance=1e-7),
    sd.Method(scheme="collocation"),
    probes={"outlet": 1},
    means=["near"],
    fluxes=["left"],
    integrals={"moment": "x*u"},
    series={"centroid": "moment/mass"},
    times=[0.3],
    frames=[0.5, 1],
    frames_only=True,
    profiles={"along": [0, 1]},
    labels={"t": {"text": "Age", "unit": "min", "scale": 60}},
    title="A column",
    progress=False,
)
assert isinstance(solution, sd.Solution)
assert solution.summary["time_error"] < 1e-7
assert solution.series["t"].tolist() == [0, 0.3, 0.5, 1]
found |= {name: values[-1] for name, values in solution.series.items()}
found |= {"at": solution.at(0.25, t=0.5), "field": solution.field(solution.times[-1]).x.array.max()}
found["pickled"] = pickle.loads(pickle.dumps(solution)).at([0.25])[0]

axes = solution.plot()
assert isinstance(axes, list)
assert axes == axes[0].figure.axes
assert solution.plot_field(0.5).lines
assert solution.plot_profile("along", [0.5, 1]).lines
assert solution.plot_series("outlet", ax=axes[-1]) is axes[-1]
with tempfile.TemporaryDirectory() as folder:
    solution.save(folder, overwrite=True, animation=False)
    found["saved"] = sd.read_results(folder).u.x.array.max()
found["stored"] = sd.read_results(here / "finished").at(0.3, 1, "b")

pair = sd.Problem(
    sd.interval(cells=4),
    0.7,
    species={"a": sd.Species(initial="x*(1 - x)", source="-a"), "b": sd.Species(alpha=1, source="a")},
)
*_, last = sd.states(pair, sd.TimeGrid(1, tolerance=1e-7))
assert isinstance(last, sd.State)
found["state"] = last.t + last.series["a_mass"] + last.u["b"].x.array.sum()

case = sd.read_case(here / "ring.toml", {"model.alpha": 0.3})
assert isinstance(case, sd.Case)
assert (case.problem.alpha, case.time.end, case.method.degree) == (0.3, 1, 1)
found["case"] = sd.solve(case).series["crest"][-1]

shapes = {
    "rectangle": sd.rectangle(cells=4, coordinates="cylindrical"),
    "box": sd.box(cells=3),
    "disk": sd.disk(1, 0.4),
    "ellipse": sd.ellipse([2, 1], 0.5),
    "annulus": sd.annulus([0.5, 1], 0.2),
    "ball": sd.ball(1, 0.5),
    "file": sd.read_mesh(here / "rod.msh"),
}
shapes["own"] = sd.Domain(shapes["rectangle"].mesh)
found |= {name: sd.modes(sd.Problem(domain, alpha=1), 1)[0][0] for name, domain in shapes.items()}

rod = sd.Problem(
    sd.interval(cells=10),
    0.6,
    initial="sin(pi*x)",
    source=sd.Product(lambda x: x[0], "cos(t)"),
    boundary={"left": sd.Value("t"), "right": sd.Transfer(2, ambient=1)},
)
series = sd.solve(rod, sd.TimeGrid(1, 10)).series
result = sd.fit(
    dataclasses.replace(rod, alpha=0.5),
    sd.TimeGrid(1, 10),
    {"t": np.linspace(0.1, 1, 10), "mass": series["mass"][1:]},
    ["alpha"],
    bounds={"alpha": (0.2, None)},
    weights={"mass": 2},
    compare=False,
)
assert isinstance(result, sd.Fit)
assert result.stderr["alpha"] < 1e-3
assert result.correlations.shape == (1, 1)
assert result.problem.alpha == result.values["alpha"] == result.summary["parameters"]["alpha"]["value"]
assert not result.experiments
assert {"t", "fitted"} <= set(result.curves)
assert result.plot("mass").lines
found |= {"fitted": result.values["alpha"], "fitted mass": result.solution.series["mass"][-1]}
found["fitted point"] = result.residuals["fitted"][0]

try:
    sd.Problem(rod.domain, 2)
except sd.InputError as error:
    found["refused"] = isinstance(error, ValueError) and issubclass(sd.SolveError, RuntimeError)

print(json.dumps({name: float(value) for name, value in found.items()}, indent=1))
