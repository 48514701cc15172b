"""The picture of error against time."""

from matplotlib.figure import Figure

from benchmarks.ladders import KINDS, TOLERANCES, Ladders

_COLOURS = {"subdiffx": "#0072b2", "BDF3 CQ": "#d55e00", "graded L1": "#009e73", "pycaputo": "#cc79a7"}
_ALPHA = 0.5


def work_and_precision(results: dict[str, dict[float, Ladders]]) -> Figure:
    """A column for each contest, and a row for each kind of error. Each scheme shows its best grading."""
    figure = Figure(figsize=(3.2 * len(results), 6.2), dpi=100, layout="constrained")
    grid = figure.subplots(len(KINDS), len(results), sharex="col", sharey=True, squeeze=False)
    for column, (title, found) in zip(grid.T, results.items(), strict=True):
        for kind, axes in enumerate(column):
            for name, variants in found[_ALPHA].items():
                _, best = min((rungs[-1].errors[kind], index) for index, rungs in enumerate(variants))
                points = [(rung.seconds, rung.errors[kind]) for rung in variants[best]]
                axes.loglog(*zip(*points, strict=True), "o-", markersize=3, color=_COLOURS[name], label=name)
            for tolerance in TOLERANCES:
                axes.axhline(tolerance, color="grey", linewidth=0.7, linestyle=":")
            axes.tick_params(which="minor", labelbottom=False)
        column[0].set_title(title, fontsize="medium")
        column[-1].set_xlabel("CPU seconds")
    figure.suptitle(f"α = {_ALPHA}, with discontinuous initial data")
    for axes, name in zip(grid[:, 0], KINDS, strict=True):
        axes.set_ylabel(f"time error, {name}")
    figure.legend(
        *grid[0, -1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
