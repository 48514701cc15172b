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
_NOISES = {
    "constant": "independent, of one size",
    "growing": "independent, and larger at large values",
    "shrinking": "independent, and larger at small values",
    "drift": "correlated between neighbours",
    "walk": "correlated, and taken as adding up from point to point",
}
_INTERVALS = {
    "profile": "Intervals: from the profile of the likelihood.",
    "linear": 'Intervals: linearised, in the logarithm if positive. intervals = "profile" takes more trials.',
}
NOTABLE = 1.2  # a discount on a lead in AIC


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


def span(interval: list[float | None]) -> str:
    """With enough digits to show its width to two."""
    low, high = interval
    if low is None or high is None:
        return "open" if low is high else f"above {low:.3g}" if high is None else f"below {high:.3g}"
    size, width = max(abs(low), abs(high)) or 1, high - low or 1
    digits = min(max(math.floor(math.log10(size)) - math.floor(math.log10(width)) + 2, 3), 12)
    return " to ".join(f"{end:#.{digits}g}".rstrip(".") if end else "0" for end in (low, high))


def rows(summary: Summary) -> list[tuple[str, str, str, str]]:
    """For each value and each event: the name, the estimate, the interval and the plain standard error."""
    found = []
    for name, entry in summary["parameters"].items():
        plain = summary["errors"] != "plain" and entry["plain_stderr"]
        beside = f"plain error {plain:#.2g}".rstrip(".") if plain else ""
        found.append((name, estimate(entry), f"95 %: {span(entry['interval'])}", beside))
    for name, entry in summary["events"].items():
        time = entry["value"]
        interval = f"95 %: {span(entry['interval'])}" if time else ""
        found.append((name, "never" if time is None else f"{time:.4g}", interval, ""))
    return found


def estimates(summary: Summary) -> list[str]:
    table = rows(summary)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  {} = {}   {}   {}".format(*map(str.ljust, row, widths)).rstrip() for row in table]


def findings(summary: Summary) -> list[str]:
    lines, correlations, residual = [], summary["correlations"], summary["residual"]
    for name, table in summary["tables"].items():
        lines.append(
            f"The table {name} has {len(table['at'])} fitted rows, with a band from the linearisation."
        )
    if pairs := [(r, a, b) for a, b in combinations(correlations, 2) if (r := correlations[a][b])]:
        correlation, first, second = max(pairs, key=lambda pair: abs(pair[0]))
        lines.append(f"Strongest correlation: {correlation:.3f}, of {first} and {second}")
    lines.append(f"Residual: {percent(residual['relative'])} of the data, AIC {summary['aic']:.1f}")
    if classical := summary["classical"]:
        verdict = _VERDICTS[classical["evidence"]]
        if classical["discount"] > NOTABLE:
            verdict = (
                f"The lead of {classical['aic'] - summary['aic']:.1f} counts as {classical['margin']:.1f}, "
                f"since the noise raises the variance {classical['discount']:,.1f} times. {verdict}"
            )
        lines.append(f"At α = 1: {percent(classical['relative'])}, AIC {classical['aic']:.1f}. {verdict}")
    return lines


def methods(summary: Summary) -> list[str]:
    """How the errors came about."""
    series, lines = summary["residual"]["series"], []
    if summary["residual"]["weighting"] == "size" and len(series) > 1:
        lines.append('Each series is weighted by its own size. For equal weights, give errors = "plain".')
    kinds: dict[str, list[str]] = {}
    for name, entry in series.items():
        kind = _NOISES[entry["noise"]]
        if entry["noise"] == "constant" and summary["residual"]["weighting"] == "sigmas":
            kind = "independent, as the sigmas say"
        kind += " in the logarithm" * entry["logarithmic"]
        if entry["may_be_correlated"] and not entry["correlated"]:
            kind += ", though the intervals allow for a possible drift"
        kinds.setdefault(kind, []).append(name)
    if summary["errors"] == "plain":
        lines.append("Noise: taken as independent, with one variance.")
    else:
        described = (kind if len(kinds) == 1 else f"{kind} ({', '.join(n)})" for kind, n in kinds.items())
        lines.append(f"Noise: {'; '.join(described)}.")
    if summary["parameters"] or summary["events"]:
        lines.append(_INTERVALS[summary["intervals"]])
    if summary["starts"] > 1:
        lines.append(f"This is the best of {summary['starts']} starts.")
    if posterior := summary["posterior"]:
        lines.append(
            f"Posterior, from draws that are worth {posterior['effective_draws']:,} independent ones:"
        )
        lines += [f"  {n}: {span(entry['interval'])}" for n, entry in posterior["parameters"].items()]
    return lines


def percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"
