"""Run an example, a fit and a resumed run on two ranks, in the working folder, against exact answers.

This checks an installation, and needs nothing else of the repository. The arguments, if any, replace
`mpirun -n 2`. The launcher must be MPICH's, and the ranks must be processes that this one can kill.
"""

import csv
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np

LAUNCHER = sys.argv[1:] or ["mpirun", "-n", "2"]
HERE = Path.cwd()  # paths are given in full, since the launcher may start the ranks elsewhere
PATIENCE = 300  # seconds for one command, which takes about ten

# u = (1 + t²)(x² + y²), which quadratic elements hold exactly. The square makes the run take steps.
STEPS = 200
STEPPED = f"""
[parameters]
rate = 1.5045055561273502   # 2/Γ(5/2), of the half derivative of t²
[model]
alpha = 0.5
initial = "x^2 + y^2"
source = "rate*t^1.5*(x^2 + y^2) - 4*(1 + t^2) + ((1 + t^2)*(x^2 + y^2))^2 - u^2"
[mesh]
shape = "rectangle"
bounds = [[0, 1], [0, 1]]
cells = 12
[boundary.default]
value = "(1 + t^2)*(x^2 + y^2)"
[time]
end = 1
steps = {STEPS}
[method]
degree = 2
[output]
checkpoint_seconds = 0.05
[output.probes]
inside = [0.3, 0.4]
"""


def require(holds: bool, finding: str) -> None:
    print("ok    " if holds else "FAILED", finding, flush=True)
    if not holds:
        sys.exit(1)


def subdiffx(*arguments: str | Path) -> str:
    command = [*LAUNCHER, "subdiffx", *map(str, arguments)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=PATIENCE)
    if done.returncode:
        require(False, f"{' '.join(command)} gave status {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def columns(path: str, *names: str) -> list[np.ndarray]:
    with open(path, encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return [np.array([float(row[name]) for row in rows]) for name in names]


def released(t: float, alpha: float, diffusivity: float, transfer: float, radius: float) -> float:
    """The percentage that has left a coated ball.

    Its Laplace transform is inverted by the midpoint rule on the parabola z = μ(1 + is)².
    """
    step, mu = 0.1, 4 / t
    root = 1 + 1j * step * (np.arange(40) + 0.5)
    z = mu * root**2
    q = np.sqrt(z**alpha / diffusivity)
    conductance = diffusivity * (q / np.tanh(q * radius) - 1 / radius)
    share = 3 / radius / z ** (1 + alpha) / (1 / conductance + 1 / transfer)
    return float(100 * 2 * mu * step / np.pi * (np.exp(z * t) * share * root).real.sum())


def saved_step(checkpoint: Path) -> int:
    if not checkpoint.exists():
        return 0
    with zipfile.ZipFile(checkpoint) as archive:
        return int(json.loads(archive.read("checkpoint.json"))["step"])


def an_example() -> None:
    subprocess.run(["subdiffx", "example", "tablet"], stdout=subprocess.DEVNULL, check=True, timeout=PATIENCE)
    subdiffx("run", HERE / "tablet.toml", "--output", HERE / "tablet-results")
    times, found = columns("tablet-results/series.csv", "t", "released")
    exact = [released(t, alpha=0.9, diffusivity=2, transfer=0.2, radius=4) for t in times[1:]]
    error = np.abs(found[1:] - exact).max()
    require(error < 0.01, f"the example is within {error:.1e} percentage points of its exact answer")
    require(Path("tablet-results/overview.png").exists(), "it drew its picture")


def a_fit() -> None:
    truth = {"alpha": 0.7, "diffusivity": 0.8, "boundary.right.transfer": 1}  # what made the data
    files = HERE / "tablet.toml", HERE / "tablet-release.csv"
    subdiffx("fit", *files, "--free", ",".join(truth), "--output", HERE / "fit")
    found = json.loads(Path("fit/fit.json").read_bytes())["parameters"]
    for name, true in truth.items():
        value, error = found[name]["value"], found[name]["stderr"]
        require(abs(value - true) < 3 * error < true / 3, f"the fit has {name} = {value:.3f} ± {error:.3f}")


def a_resumed_run() -> None:
    case, results = HERE / "stepped.toml", HERE / "stepped-results"
    case.write_text(STEPPED, encoding="utf-8")
    run = ["run", case, "--output", results]
    with tempfile.TemporaryDirectory() as ids:
        rank = ["sh", "-c", 'echo $$ >"$0/$PMI_RANK"; exec subdiffx "$@"', ids, *run]
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        job, deadline = subprocess.Popen([*LAUNCHER, *rank], text=True, **pipes), time.monotonic() + PATIENCE
        try:
            while saved_step(results / "checkpoint.zip") < STEPS // 10:
                if job.poll() is not None or time.monotonic() > deadline:
                    job.terminate()
                    require(False, f"no checkpoint was written:\n{job.communicate(timeout=30)[0]}")
                time.sleep(0.01)
            os.kill(int(Path(ids, "1").read_text()), signal.SIGKILL)
            job.communicate(timeout=30)
        finally:
            job.kill()
    require(job.returncode != 0 and not (results / "summary.json").exists(), "killing rank 1 ended the run")

    subdiffx(*run, "--resume")
    step = json.loads((results / "summary.json").read_bytes())["resumed_from_step"]
    require(0 < step < STEPS, f"it resumed from step {step} of {STEPS}")
    times, found = columns(f"{results}/series.csv", "t", "inside")
    require(len(times) == STEPS + 1 and bool(np.all(np.diff(times) > 0)), "no row is lost or doubled")
    error = np.abs(found - 0.25 * (1 + times**2)).max()
    require(error < 1e-6, f"it is within {error:.1e} of its exact answer")


if __name__ == "__main__":
    (ranks,) = (line for line in subdiffx("info").splitlines() if line.startswith("ranks"))
    require(ranks.split()[1] == "2,", f"{' '.join(ranks.split())}, as user {os.getuid()}")
    an_example()
    a_fit()
    a_resumed_run()
