"""TOML as people type it. What has one meaning is repaired; what has two is refused, with the cause."""

import re
import tomllib
import unicodedata
from collections.abc import Callable
from typing import Any

from subdiffx.runtime.errors import InputError, refusal, shown

type Section = dict[str, Any]

UNREADABLE = "_unreadable"  # stands for a value that is not TOML

_PIECE = re.compile(
    r"""(?P<comment>\#[^\n]*)
      | (?P<text>\"\"\"(?s:.*?)(?:\"{3,5}|\Z) | '''(?s:.*?)(?:'{3,5}|\Z) | "(?:[^"\\\n]|\\.)*+" | '[^'\n]*+')
      | ["“”„«](?P<curly>[^"“”„«»\n]*+)["“”»] | ['‘’‚](?P<single>[^'‘’\n]*+)['‘’]
      | (?P<bare>[^\#"'“”„«‘’‚]+ | .)""",
    re.VERBOSE,
)
_SIGNS = str.maketrans(dict.fromkeys("−–—‐‑", "-") | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff\xad", ""))
_DECIMAL_COMMA = re.compile(r"(?<![\w.])\d++,\d++(?![.\d])")
_MOST_NESTING, _MOST_DOTS, _MOST_BAD_LINES = 20, 20, 20


class _LineError(InputError):
    """A fault in one line, counted from 0."""

    line = 0


def parsed_leniently(text: str, where: str, report: Callable[[InputError], None]) -> Section | None:
    """Like `parsed`, but reads on past lines that stand alone. None if the rest makes no sense."""
    lines = text.split("\n")
    for _ in range(_MOST_BAD_LINES):
        try:
            return parsed("\n".join(lines), where)
        except _LineError as error:
            if UNREADABLE in lines[error.line]:  # its key is given twice, too
                lines[error.line] = ""
                continue
            report(InputError(str(error)))
            key, equals, value = lines[error.line].partition("=")
            opened = sum(map(value.count, "[{")) - sum(map(value.count, "]}"))
            if not (equals and re.fullmatch(r"[\w. \t-]+", key)) or opened or '"""' in value:
                break
            lines[error.line] = f'{key}= "{UNREADABLE}"'
    return None


def parsed(text: str, where: str) -> Section:
    """The tables that `text` spells. `where` names it in messages."""
    pieces = list(_PIECE.finditer(text))
    bare = "".join(p["bare"] or '"' * (not p["comment"]) + "\n" * p[0].count("\n") for p in pieces)
    _check_structure(bare, text, where)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            return tomllib.loads("".join(map(_repaired, pieces)))
    except tomllib.TOMLDecodeError as error:
        cause, _, place = str(error).rpartition(" (at ")
        line = int(found[0]) if (found := re.search(r"\d+", place)) else text.rstrip().count("\n") + 1
        raise _fault(text, where, line, _remedy(cause, bare.split("\n")[line - 1])) from None
    except ValueError:
        raise InputError(f"{where} holds a number with thousands of digits. Shorten it.") from None


def flag(key: str, value: Any) -> bool:
    """True or false, with or without quotes."""
    word = str(value).strip().casefold() if isinstance(value, bool | str) else ""
    if word not in ("true", "false"):
        raise refusal(key, value, "give true or false.")
    return word == "true"


def _repaired(piece: re.Match[str]) -> str:
    if piece["comment"] is not None:
        return ""
    if piece["curly"] is not None:
        return f'"{piece["curly"]}"'
    if piece["single"] is not None:
        return f"'{piece['single']}'"
    if piece["bare"] is None:
        return piece[0]
    bare = re.sub(r"[^\S\n]", " ", piece["bare"].translate(_SIGNS))
    bare = re.sub("[\uff01-\uff5e]", lambda wide: unicodedata.normalize("NFKC", wide[0]), bare)
    bare = re.sub(r"(?i)\b(true|false|nan|inf)\b(?! *=)", lambda word: word[0].lower(), bare)
    bare = re.sub(r"([=,\[] *+[-+]?)\.(?=\d)", r"\g<1>0.", bare)
    bare = re.sub(r"([=,\[] *+[-+]?\d++\.)(?=[eE][-+]?\d|[ ,\]}\n]|$)", r"\g<1>0", bare)
    # A word with letters beyond ASCII, such as π or façade, needs quotes.
    return re.sub(r"[\w\u0300-\u036f-]+", lambda w: w[0] if w[0].isascii() else f'"{w[0]}"', bare)


def _check_structure(bare: str, text: str, where: str) -> None:
    """What a TOML parser would misread, or take very long over."""

    def fault(found: re.Match[str], reason: str) -> InputError:
        return _fault(text, where, bare.count("\n", 0, found.start()) + 1, reason)

    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth = depth + 1 if bracket[0] in "[{" else max(depth - 1, 0)
        if depth > _MOST_NESTING:
            raise fault(bracket, f"brackets nest deeper than the limit of {_MOST_NESTING}. Close them.")
    if dots := re.search(rf"(?:\.[^.,=\n]*+){{{_MOST_DOTS}}}", bare):
        raise fault(dots, f"a key has more parts than the limit of {_MOST_DOTS}. Shorten it.")
    for items in re.finditer(r"\[[^][.]*+\]", bare):
        if _DECIMAL_COMMA.search(items[0]) and re.search(r", +[-+\d]", items[0]):
            reason = "this may hold a decimal comma. Write 0.5 with a point, and a space after every comma."
            raise fault(items, reason)


def _remedy(cause: str, line: str) -> str:
    if "overwrite" in cause or "twice" in cause or "Duplicate" in cause:
        return "this is given twice. Remove one of the two."
    if _DECIMAL_COMMA.search(line) and ("[" not in line or ";" in line):
        return "numbers take neither a decimal comma nor commas between thousands. Write 0.5, or 1000."
    if "\\" in cause or "hex" in cause:
        return "a backslash cannot stand between double quotes. Write a path with / instead."
    if (
        "=" in line
        and '"' not in line
        and cause.startswith(("Invalid value", "Expected newline", "Unclosed"))
    ):
        return (
            f'this is not a number or a closed list ({cause}). Put words and expressions in quotes: "2*pi". '
            "Write numbers without units or spaces."
        )
    return f'this is not TOML ({cause}). Write [section], key = 1.5 or key = "text", one on each line.'


def _fault(text: str, where: str, line: int, reason: str) -> InputError:
    place = f"{where}, line {line}" if "\n" in text else where
    error = _LineError(f"{place}: {shown(text.split('\n')[line - 1].strip())}: {reason}")
    error.line = line - 1
    return error
