"""python -m benchmarks [NAME...] [--quick] [--output DIR]"""

import argparse
import os
from importlib import import_module
from pathlib import Path

from subdiffx.runtime.threads import VARIABLES

NAMES = (
    "whole_run",
    "models",
    "small_models",
    "long_data",
    "step_cost",
    "final_time",
    "accuracy",
    "meshes",
    "scaling",
    "root",
    "memory",
    "fit",
    "linear_fits",
    "draws",
    "solvers",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time subdiffx on one thread.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny problems, whose figures mean nothing")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"), metavar="DIR")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)!r}. Choose from {', '.join(NAMES)}.")

    os.environ.update(dict.fromkeys(VARIABLES, "1"))  # before NumPy starts its threads
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package is compiled
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.names or NAMES:
        benchmark = import_module(f"benchmarks.{name}")
        parts = [f"## {name}" + " (quick)" * options.quick, str(benchmark.__doc__).splitlines()[0]]
        print(*parts, sep="\n\n", end="\n\n", flush=True)
        for table in benchmark.measure(options.quick, options.output):
            print(table, end="\n\n", flush=True)
            parts.append(table)
        (options.output / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
