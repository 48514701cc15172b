"""The summary of a fit in a few lines."""

import math
from itertools import combinations
from typing import Any

type Summary = dict[str, Any]

_VERDICTS = {
    "strong": "The data favour subdiffusion.",
    "weak": "The data lean towards subdiffusion, but do not rule out α = 1.",
    "none": "The data give no evidence of subdiffusion.",
    "against": "The data favour α = 1.",
}


def heading(summary: Summary) -> str:
    residual = summary["residual"]
    names = list(residual["series"])
    return f"Fit to {residual['points']:,} points of {', '.join(names[:6])}{', ...' * (len(names) > 6)}"


def estimate(entry: Summary) -> str:
    """The value to the second digit of its standard error."""
    value, stderr = entry["value"], entry["stderr"]
    if not stderr:
        return f"{value:.4g} (not determined)"
    digits = math.floor(math.log10(abs(value) or stderr)) - math.floor(math.log10(stderr)) + 2
    return f"{value:#.{min(max(digits, 2), 12)}g}".rstrip(".") + f" ± {stderr:#.2g}".rstrip(".")


def estimates(summary: Summary) -> list[str]:
    width = max(map(len, summary["parameters"]))
    return [f"  {name:<{width}} = {estimate(entry)}" for name, entry in summary["parameters"].items()]


def findings(summary: Summary) -> list[str]:
    lines, correlations = [], summary["correlations"]
    if pairs := [(r, a, b) for a, b in combinations(correlations, 2) if (r := correlations[a][b])]:
        correlation, first, second = max(pairs, key=lambda pair: abs(pair[0]))
        lines.append(f"Strongest correlation: {correlation:.3f}, of {first} and {second}")
    lines.append(
        f"Residual: {_percent(summary['residual']['relative'])} of the data, AIC {summary['aic']:.1f}"
    )
    if classical := summary["classical"]:
        lines.append(
            f"At α = 1: {_percent(classical['relative'])}, AIC {classical['aic']:.1f}. "
            + _VERDICTS[classical["evidence"]]
        )
    return lines


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"
