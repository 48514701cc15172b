"""Short displays, as text and as HTML. Users' names stay text in both."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

_MOST_ROWS, _MOST_NOTES, _WIDEST = 16, 5, 40


@dataclass(frozen=True)
class Card:
    """A title, a table whose first column names its rows, and sentences below it."""

    title: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()

    def text(self) -> str:
        table, notes = self._parts()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        ]
        return "\n".join([_plain(self.title), *(line.rstrip() for line in lines), *notes])

    def html(self) -> str:
        table, notes = self._parts()
        rows = []
        for index, (name, *cells) in enumerate(table):
            tag = "th" if self.header and not index else "td"
            others = "".join(f'<{tag} style="text-align:right">{escape(cell)}</{tag}>' for cell in cells)
            rows.append(f'<tr><{tag} style="text-align:left">{escape(name)}</{tag}>{others}</tr>')
        below = "".join(f"<div>{escape(note)}</div>" for note in notes)
        body = f"<b>{escape(_plain(self.title))}</b><table>{''.join(rows)}</table>{below}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'  # or $…$ would be typeset

    def _parts(self) -> tuple[list[list[str]], list[str]]:
        table = [
            [_plain(cell, _WIDEST) for cell in row] for row in (self.header, *self.rows[:_MOST_ROWS]) if row
        ]
        notes = [f"… and {len(self.rows) - _MOST_ROWS} more"] * (len(self.rows) > _MOST_ROWS)
        notes += map(_plain, self.notes[:_MOST_NOTES])
        return table, notes + [f"… and {len(self.notes) - _MOST_NOTES} more"] * (
            len(self.notes) > _MOST_NOTES
        )


def figure(value: float) -> str:
    return f"{value:.6g}"


def _plain(text: str, most: int = 400) -> str:
    text = "".join(c if c.isprintable() else " " for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"
