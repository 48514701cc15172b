"""Results as Markdown."""

from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head, *body = ("| " + " | ".join(map(cell, row)) + " |" for row in [header, *rows])
    return "\n".join([head, "|---" * len(header) + "|", *body])


def cell(value: object) -> str:
    """Counts in full, and measurements to three digits."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= value < 1e5 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
