"""The work of `subdiffx fit`."""

import json
import math
from collections.abc import Callable, Sequence
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING

from subdiffx.expressions.parser import constant
from subdiffx.runtime.errors import refusal
from subdiffx.studies.fitting.api import Fit, covering, fitted, measured
from subdiffx.studies.fitting.parameters import Free, free_parameters

if TYPE_CHECKING:
    from subdiffx.io.cases.case import Case

FILES = ("fit.json", "fit.png", "fitted.toml")

type Write = Callable[[str, Callable[[], bytes | str]], None]


def fit_case(
    case: "Case",
    data: Path,
    free: str,
    bounds: list[str],
    weights: list[str],
    directory: Path,
    write: Write,
    say: Callable[[str], None],
) -> None:
    """Fit a case to a CSV file, report the result and write `FILES`. Collective."""
    from subdiffx.io.plots.figures import label  # Matplotlib is slow to load, and `fit` does without it
    from subdiffx.studies.fitting.plot import curve_times, plot

    ranges = {name: _range(name, text) for name, text in _assignments("--bounds", bounds, "alpha=0.2:0.9")}
    factors = {
        n: constant(f"--weight {n}", text, {}) for n, text in _assignments("--weight", weights, "mass=2")
    }
    parameters = free_parameters(case.problem, free, ranges)
    _require_unbaked(case, parameters)
    points = measured(case.problem, data, case.observed, factors)
    names = ", ".join(parameter.name for parameter in parameters)
    say(f"Fitting {names} to {points.values.size} points of {', '.join(points.names)}")
    for remark in points.remarks:
        say(remark)
    result = fitted(case.problem, case.time, case.method, points, parameters, curve_times(points))

    estimates = [f"{label(name)} = {_estimate(result, name)}" for name in result.values]
    for line in _report(result):
        say(line)
    document = result.summary | {"case": str(case.path), "data": str(data)}
    write("fit.json", lambda: json.dumps(document, indent=2, allow_nan=False) + "\n")
    changes = _changes(case, parameters, result, float(points.times.max()))
    write("fitted.toml", lambda: case.text(changes, directory))
    write("fit.png", lambda: plot(result, points, estimates))
    say(f"Results: {directory}")


def _require_unbaked(case: "Case", parameters: list[Free]) -> None:
    """The case's constants were evaluated once, so they cannot follow a value that changes."""
    for parameter in parameters:
        if (parameter.is_named or parameter.is_order) and parameter.path[-1] in case.constants.uses:
            key = case.constants.uses[str(parameter.path[-1])]
            raise refusal(
                "free",
                parameter.name,
                f"{key} depends on it, but keeps its value during a fit. Give that a number, or use free "
                "parameters directly in the model's and the boundary's expressions.",
            )


def _changes(case: "Case", parameters: list[Free], result: Fit, last: float) -> dict[tuple[str, ...], float]:
    """What makes the case repeat the fit's last solve."""
    changes = {tuple(map(str, parameter.path)): result.values[parameter.name] for parameter in parameters}
    grid = covering(case.time, last)
    if grid is not case.time:
        changes |= {("time", key): value for key in ("end", "steps") if (value := getattr(grid, key))}
    if grid.steps and "grading" in case.document["time"]:  # it may be written in terms of alpha
        changes["time", "grading"] = grid.grading
    return changes


def _assignments(option: str, texts: Sequence[str], example: str) -> list[tuple[str, str]]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value or "," in name.partition("=")[2]:
            raise refusal(option, text, f"write it like {option} {example}, and repeat the option for more.")
        if name in pairs:
            raise refusal(option, text, f"{name} is given twice. Give it once.")
        pairs[name] = value
    return list(pairs.items())


def _range(name: str, text: str) -> tuple[float | None, float | None]:
    ends = [end.strip() for end in text.split(":")]
    if len(ends) != 2:
        raise refusal(
            f"--bounds {name}", text, "write LOW:HIGH, such as 0.2:0.9. Either end may be left out."
        )
    low, high = (
        None if end.casefold().lstrip("+") in ("", endless) else constant(f"--bounds {name}", end, {})
        for end, endless in zip(ends, ("-inf", "inf"), strict=True)
    )
    return low, high


def _estimate(result: Fit, name: str) -> str:
    """The value to the second digit of its standard error."""
    value, stderr = result.values[name], result.stderr[name]
    if math.isinf(stderr):
        return f"{value:.4g} (not determined)"
    digits = math.floor(math.log10(abs(value) or stderr)) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(max(digits, 2), 12)}g}".rstrip(".") + f" ± {stderr:#.2g}".rstrip(".")


def _report(result: Fit) -> list[str]:
    summary, width = result.summary, max(map(len, result.values))
    lines = [f"  {name:<{width}} = {_estimate(result, name)}" for name in result.values]
    pairs = [(r, a, b) for a, b in combinations(result.values, 2) if (r := summary["correlations"][a][b])]
    if pairs:
        correlation, first, second = max(pairs, key=lambda pair: abs(pair[0]))
        lines.append(f"Strongest correlation: {correlation:.3f}, of {first} and {second}")
    percent = 100 * summary["residual"]["relative"]
    lines.append(f"Residual: {percent:.2g} % of the data, after {summary['trials']} trials")
    lines.append("The standard errors cover the noise. To see the mesh's share, fit again on a finer one.")
    return [*lines, *(f"Warning: {note}" for note in summary["warnings"])]
