"""`compare`, against fits of the exact models."""

import csv
import json

import cases
import numpy as np
import pytest
from launch import subdiffx
from scipy import optimize, stats
from slab import CASE, TIMES, slab

import subdiffx as sd

pytestmark = pytest.mark.filterwarnings("ignore::subdiffx.AccuracyWarning")

DATA = {"t": TIMES, "mass": slab()["mass"] + 0.005 * np.random.default_rng(2).normal(size=TIMES.size)}
FICK = CASE.replace("alpha = 0.9", "alpha = 1")


def exact_aic(model, start):
    best = optimize.least_squares(lambda v: model(*v)["mass"] - DATA["mass"], start, gtol=1e-12)
    return 2 * (len(start) + 1) - 2 * stats.norm.logpdf(best.fun, scale=np.sqrt(np.mean(best.fun**2))).sum()


def test_two_ranks_rank_the_cases_and_keep_going_past_one_that_fails(tmp_path):
    texts = {
        "=fick": FICK,
        "memory": CASE + '[fit]\nfree = "alpha,diffusivity"\n',
        "scaled": CASE + '[fit]\nfree = "alpha,diffusivity,initial"\n',
        "negative": FICK.replace("initial = 1", "initial = -1"),
    }
    files = [cases.written(tmp_path, text, f"{name}.toml") for name, text in texts.items()]
    rows = "".join(f"{t},{mass}\n" for t, mass in zip(*DATA.values(), strict=True))
    data = cases.written(tmp_path, "t,mass\n" + rows, "data.csv")
    done = subdiffx("compare", *files, "--data", data, "--free", "diffusivity", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "negative is not ranked, since the fit explains nothing" in done.stdout
    output = tmp_path / "compare-results"
    found = json.loads((output / "compare.json").read_text(encoding="utf-8"))["models"]
    expected = {
        "memory": exact_aic(slab, [0.6, 0.3]),
        "scaled": exact_aic(slab, [0.6, 0.3, 1]),
        "=fick": exact_aic(lambda d: slab(1, d), [0.3]),
    }
    assert [model["model"] for model in found] == sorted(expected, key=expected.get)
    assert {model["model"]: model["aic"] for model in found} == pytest.approx(expected, abs=0.02)
    assert found[-1]["weight"] < 1e-10
    table = list(csv.DictReader((output / "compare.csv").read_text(encoding="utf-8").splitlines()))
    assert (table[-1]["model"], float(table[-1]["aic"])) == ("'=fick", found[-1]["aic"])
    assert (output / "compare.png").stat().st_size


def test_fits_and_cases_from_python(tmp_path):
    memory = sd.read_case(cases.written(tmp_path, CASE + '[fit]\nfree = "alpha,diffusivity"\n'))
    fick = sd.fit(sd.read_case(cases.written(tmp_path, FICK, "fick.toml")), DATA, "diffusivity")
    ranking = sd.compare({"Fick": fick, "memory": memory}, DATA)
    assert list(ranking.fits) == ranking.table["model"] == ["memory", "Fick"]
    assert "The data favour memory." in repr(ranking)
    names = [text.get_text() for text in ranking.plot()[0].get_legend().get_texts()]
    assert names == ["1. memory (weight 1.00)", "2. Fick (weight 0.00)", "data"]
    with pytest.raises(sd.InputError, match=r"different numbers \(24 and 24 points\)"):
        sd.compare({"Fick": fick, "memory": memory}, DATA | {"mass": 100 * DATA["mass"]})
    with pytest.raises(sd.InputError, match="needs two models"):
        sd.compare([memory], DATA)
    with pytest.raises(sd.InputError, match=r"fick\.toml: free = .*under \[fit\]"):
        sd.compare([memory, sd.read_case(tmp_path / "fick.toml")], DATA)
