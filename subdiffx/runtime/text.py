"""Reading the text files that users write, whichever way their editor saved them."""

import codecs
import os
from pathlib import Path

from subdiffx.runtime.errors import InputError, shown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b", b"{\\rtf", b"%PDF")


def read_text(path: str | os.PathLike[str], key: str, most_bytes: int) -> str:
    """The text, with "\\n" for every kind of line end. What is not Unicode is taken as Windows-1252."""

    def fault(reason: str) -> InputError:
        return InputError(f"{key} = {shown(os.fspath(path), 1000)}: {reason}", key=key)

    try:
        with Path(path).open("rb") as file:
            data = file.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise fault(f"it cannot be opened ({cause}). Check the path and its permissions.") from None
    if len(data) > most_bytes:
        raise fault(
            f"it is larger than the limit of {most_bytes / 1e6:g} MB. Check that it is the right file."
        )
    try:
        text = _decoded(data)
    except UnicodeDecodeError:
        raise fault("its encoding is damaged or unknown. Save it as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or data.startswith(_NOT_TEXT):
        raise fault("it is not plain text. Save it as plain text, in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding)
    for first, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):  # without a mark, half the bytes are 0
        if data[first::2].count(0) > len(data) / 4:
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
