"""A program written against release 0.1.0. It uses every public name, and prints its results as JSON."""

import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np

import subdiffx as sd

warnings.simplefilter("ignore", sd.AccuracyWarning)
found = {}

rod = sd.Problem(
    sd.interval([0, 1], cells=20),
    0.6,
    initial="sin(pi*x)",
    source=sd.Product(lambda x: x[0], "u*cos(t)"),
    reaction=0.5,
    boundary={"left": sd.Value("t"), "right": sd.Transfer(2, ambient=1), "default": sd.Flux(0)},
    parameters={"u": 3},
)
grid, method = sd.TimeGrid(1, 40, 1.2), sd.Method(degree=2)
solution = sd.solve(rod, grid, method, probes={"mid": 0.5}, fluxes=["left"], times=[0.5])
assert isinstance(solution, sd.Solution)
found |= {name: values[-1] for name, values in solution.series.items()}
found |= {"largest": solution.u.x.array.max(), "steps": solution.summary["steps"]}
assert (sd.Method().scheme, sd.Method().degree, sd.Method().decomposition) == ("bdf3-l2", 1, "resummed")
assert [field.name for field in dataclasses.fields(sd.Solution)][:3] == ["u", "series", "summary"]

*_, last = sd.states(rod, sd.TimeGrid(points=np.linspace(0, 1, 11)), sd.Method(scheme="l2"))
assert isinstance(last, sd.State)
found["state"] = last.t + last.series["mass"] + last.u.x.array.sum()

shapes = {
    "rectangle": sd.rectangle(cells=4),
    "box": sd.box(cells=3),
    "disk": sd.disk(1, 0.4),
    "ellipse": sd.ellipse([2, 1], 0.5),
    "annulus": sd.annulus([0.5, 1], 0.2),
    "ball": sd.ball(1, 0.5),
    "file": sd.read_mesh(Path(__file__).with_name("rod.msh")),
}
shapes["own"] = sd.Domain(shapes["rectangle"].mesh)
found |= {name: sd.modes(sd.Problem(domain, alpha=1), 1)[0][0] for name, domain in shapes.items()}

times = np.linspace(0.1, 1, 10)
series = sd.solve(rod, sd.TimeGrid(1, 10)).series
result = sd.fit(
    dataclasses.replace(rod, alpha=0.5),
    sd.TimeGrid(1, 10),
    {"t": times, "mass": series["mass"][1:]},
    ["alpha"],
)
assert isinstance(result, sd.Fit)
found["fitted"] = result.values["alpha"]

try:
    sd.Problem(rod.domain, 2)
except sd.InputError as error:
    found["refused"] = isinstance(error, ValueError) and issubclass(sd.SolveError, RuntimeError)

print(json.dumps({name: float(value) for name, value in found.items()}, indent=1))
