"""What all plots share. No window, no global state, and no markup in users' names.

The other modules take Matplotlib from here, so that it is loaded with these precautions.
"""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from subdiffx.runtime.imports import load_matplotlib

load_matplotlib()

import numpy as np  # noqa: E402
from matplotlib import colormaps, rcParams  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402
from matplotlib.backends.backend_agg import FigureCanvasAgg  # noqa: E402
from matplotlib.colors import LogNorm, Normalize  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.patheffects import withStroke  # noqa: E402
from PIL import Image, PngImagePlugin  # noqa: E402

from subdiffx.io.plots.labels import text as label  # noqa: E402
from subdiffx.runtime.errors import refusal  # noqa: E402

__all__ = [
    "Figure",
    "LogNorm",
    "Normalize",
    "Overview",
    "Panel",
    "colormaps",
    "figure",
    "has_margins",
    "label",
    "laid_out",
    "own_axes",
    "own_figure",
    "plain_text",
    "png",
    "rendered",
    "withStroke",
]

LEGEND = {"fontsize": "small", "loc": "best", "edgecolor": "none", "framealpha": 0.8}
_DPI, _OURS = 110, "subdiffx"
# In inches. The right margin holds half of a tick's name of eight characters.
_WIDTH, _LEFT, _RIGHT, _BAR, _BELOW, _ABOVE, _HEADING = 5.2, 0.9, 0.4, 0.8, 0.6, 0.4, 0.4
# Our labels are Unicode with escaped dollar signs, which TeX cannot set even where it is installed.
_PLAIN_TEXT: dict[Any, bool] = {"text.usetex": False, "text.parse_math": True}


@dataclass(frozen=True)
class Panel:
    """Room for one axes. `shape` is its height over its width, if that is fixed."""

    shape: float | None = None
    bar: bool = False  # whether a colour bar or a key stands beside it
    three_dimensional: bool = False
    small: bool = False  # whether it shares a row even if it is wide

    @property
    def wide(self) -> bool:
        return self.shape is not None and self.shape < 0.45 and not self.small


class Overview(Figure, list[Any]):  # type: ignore[misc]
    """A figure that is also the list of its panels' axes: programs use `Solution.plot()` as either."""

    __hash__ = Figure.__hash__  # type: ignore[assignment]

    def __eq__(self, other: object) -> bool:
        return self is other if isinstance(other, Figure) else list(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return True  # Matplotlib asks this of a figure that has no axes yet

    def _ipython_display_(self) -> None:
        """A notebook shows every open figure at the end of its cell, so once is enough."""
        if not import_module("matplotlib.pyplot").fignum_exists(self.number):
            raise NotImplementedError  # IPython then shows it as it does any figure


@contextmanager
def plain_text() -> Iterator[None]:
    """Text made in the block is plain, whatever the user's settings. The others, such as fonts, hold.

    Matplotlib's `rc_context` would also undo the settings of a backend that starts within the block.
    """
    before = {key: rcParams[key] for key in _PLAIN_TEXT}
    rcParams.update(_PLAIN_TEXT)
    try:
        yield
    finally:
        rcParams.update(before)


def figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=_DPI, layout="constrained")


def own_figure(kind: type[Figure] = Figure) -> Any:
    """One of pyplot's, which a notebook or `pyplot.show` displays."""
    return import_module("matplotlib.pyplot").figure(FigureClass=kind)


def own_axes(ax: Any, panel: Panel | None = None) -> Any:
    """The axes that a user gave, or new ones in a figure of pyplot's."""
    if ax is None:
        return laid_out([panel or Panel()], on=own_figure())[1][0]
    if not isinstance(ax, Axes):
        raise refusal("ax", ax, "give one Matplotlib axes, such as those from pyplot.subplots().")
    return ax


def laid_out(
    panels: Sequence[Panel], title: str = "", columns: int = 2, on: Any = None
) -> tuple[Any, list[Any]]:
    """A figure with axes in rows, `on` an empty one if that is given. A wide panel gets a row of its own.

    The margins are fixed: a layout engine draws everything twice more to measure it.
    """
    rows: list[list[Panel]] = []
    for panel in panels:
        if not rows or len(rows[-1]) == columns or panel.wide or rows[-1][0].wide:
            rows.append([])
        rows[-1].append(panel)
    width = _WIDTH * max(2 if row[0].wide else len(row) for row in rows)
    boxes, top = [], _HEADING * bool(title)
    for row in rows:
        each = width / len(row) if row[0].wide or len(row) > 1 or columns == 2 else _WIDTH
        rooms = [each - _LEFT - _RIGHT - _BAR * panel.bar for panel in row]
        heights = [2.6 if p.shape is None else min(p.shape * w, 3.3) for p, w in zip(row, rooms, strict=True)]
        top += _ABOVE + max(heights)
        boxes += [(k * each + _LEFT, top, room, max(heights)) for k, room in enumerate(rooms)]
        top += _BELOW
    drawn = Figure(dpi=_DPI) if on is None else on
    drawn.set_size_inches(width, top)
    if title:
        drawn.suptitle(label(title, 90), y=1 - 0.15 / top, fontweight="bold")
    places = [(x / width, 1 - y / top, w / width, h / top) for x, y, w, h in boxes]
    kinds = ["3d" if panel.three_dimensional else None for panel in panels]
    axes = [drawn.add_axes(at, projection=kind, gid=_OURS) for at, kind in zip(places, kinds, strict=True)]
    return drawn, axes


def has_margins(axes: Any) -> bool:
    """Whether they come from `laid_out`, which leaves room beside them."""
    return bool(axes.get_gid() == _OURS)


def rendered(drawn: Figure) -> Image.Image:
    canvas = FigureCanvasAgg(drawn)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a glyph that the font lacks is no reason to alarm
        canvas.draw()
    return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def png(drawn: Figure) -> bytes:
    buffer, about = io.BytesIO(), PngImagePlugin.PngInfo()
    about.add_text("Software", "subdiffx")
    rendered(drawn).save(buffer, "png", compress_level=2, pnginfo=about, dpi=(_DPI, _DPI))
    return buffer.getvalue()
