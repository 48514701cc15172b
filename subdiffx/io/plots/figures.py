"""What all plots share. No window, no global state, and no markup in users' names."""

import io
import logging
import warnings

logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it complains of a read-only home

from matplotlib.backends.backend_agg import FigureCanvasAgg  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402


def figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=110, layout="constrained")


def png(drawn: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a glyph that the font lacks is no reason to alarm
        FigureCanvasAgg(drawn).print_png(buffer, metadata={"Software": "subdiffx"})
    return buffer.getvalue()


def label(name: str) -> str:
    """A user's name as plain text: Matplotlib reads $…$ as mathematics, and hides a leading _."""
    text = " ".join("".join(c if c.isprintable() else " " for c in name).split())
    text = text if len(text) <= 40 else text[:39] + "…"
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")
