"""The ways in which a run can go wrong, and the wording of their messages."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the key, the value and the remedy.

    Attributes:
        key: The entry that is at fault, as a case file spells it, such as "model.alpha". None if the
            fault lies with no single entry.
        needs: The entries whose absence is the fault, if giving one of them would mend it.
    """

    def __init__(self, *message: object, key: str | None = None, needs: Iterable[str] = ()) -> None:
        super().__init__(*message)
        self.key, self.needs = key, tuple(needs)


class SolveError(RuntimeError):
    """The input was valid, but no trustworthy result could be computed or stored."""


class AccuracyWarning(UserWarning):
    """The run went through, but its result may be less accurate than expected."""


def shown(value: object, width: int = 80) -> str:
    """A user's value as it appears in a message: quoted, on one line, and cut to `width`."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a number of more than 60 digits"
    text = repr(value.item() if getattr(value, "shape", None) == () else value)  # type: ignore[attr-defined]
    text = " ".join(text.split())
    return text if len(text) <= width else text[: width - 3] + "..."


def refusal(key: str, value: object, reason: str, needs: Iterable[str] = ()) -> InputError:
    """The error for one bad value. `reason` says what is wrong and what to do."""
    return InputError(f"{key} = {shown(value)}: {reason}", key=key, needs=needs)


def missing(key: str, remedy: str, instead: Iterable[str] = ()) -> InputError:
    """The error for a required entry that is not given. Those named in `instead` would do as well."""
    return InputError(f"{key} is missing: {remedy}", key=key, needs=(key, *instead))


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest of the `known` names, and lists them."""
    names = {name.casefold(): name for name in known}
    if not names:
        return "There are none to choose from."
    close = difflib.get_close_matches(word.casefold()[:200], names, n=1)
    listed = ", ".join(list(names.values())[:40]) + (", ..." if len(names) > 40 else "")
    return (f"Did you mean {names[close[0]]!r}? " if close else "") + f"Choose from: {listed}."
