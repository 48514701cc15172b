"""`subdiffx predict` on 1D linear models, as whole processes: 1,000 draws on one rank and on two."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import processes
from benchmarks.tables import table
from subdiffx import examples

_SCATTER = "uncertain={ alpha = { normal = [0.7, 0.02] }, diffusivity = { lognormal = [0.8, 1.2] } }"


def measure(quick: bool, folder: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        tablet, data = (work / name for name in ("tablet.toml", "tablet-release.csv"))
        examples.write("tablet", work)
        examples.write("chloride", work)
        processes.python(
            "-m", "subdiffx", "fit", tablet, data, "--output", work / "fit"
        )  # compiles the forms
        questions = {
            "Tablet: scatter of α and the diffusivity": [tablet, "--set", _SCATTER],
            "Tablet: a fit of three values, and a new radius": [
                tablet,
                "--fit",
                work / "fit",
                "--set",
                "R=2.5",
            ],
            "Chloride: scatter of the cover and the threshold": [work / "chloride.toml"],
        }
        rows = []
        for name, arguments in list(questions.items())[: 1 if quick else None]:
            few = [_predicted(work, arguments, 10, ranks) for ranks in (1, 2)]
            one, two = (_predicted(work, arguments, 20 if quick else 1000, ranks) for ranks in (1, 2))
            runs = json.loads((work / "out/predict.json").read_text())["runs"]
            alone = (one.seconds - few[0].seconds) / (two.seconds - few[1].seconds)
            rows.append([name, runs, one.cpu_seconds, one.seconds, one.seconds / two.seconds, alone])
    speed_ups = ["Speed-up on two ranks", "The same, less a process of 10 draws"]
    yield table(["Question", "Runs", "CPU seconds", "Seconds", *speed_ups], rows)


def _predicted(work: Path, arguments: list[object], draws: int, ranks: int) -> processes.Cost:
    options = ["--draws", draws, "--output", work / "out", "--overwrite"]
    return processes.python("-m", "subdiffx", "predict", *arguments, *options, ranks=ranks)
