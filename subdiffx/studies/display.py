"""How the result of a study shows itself at a prompt and in a notebook."""

from subdiffx.solutions.display import Card


class ShownAsCard:
    """A dataclass that inherits this needs `repr=False`."""

    def _card(self) -> Card:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()
