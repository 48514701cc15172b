"""Users' PETSc options: which are allowed, and how long they stay in PETSc's database."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401

from petsc4py import PETSc

from subdiffx.runtime.errors import refusal

type OptionValue = str | float | bool | None

PREFIX = "subdiffx_"
_NAME = re.compile(r"(ksp|pc|mg|mat|sub|redundant|eps)_[a-z0-9_]{1,80}")
_VALUE = re.compile(r"[\w.+-][\w.+,-]{0,80}", re.ASCII)
# PETSc can load code and write files on an option's word. A case file must not.
# Paths in the plural are those of a graph, as in pc_hypre_boomeramg_agg_num_paths.
_LOADS = re.compile("python|dll|(?<!pro)file|dump|save|ooc|tmpdir|path(?!s)|shell")
_PRINTS = re.compile("view|monitor|converged_r|print|plot")


def checked_options(options: Mapping[str, OptionValue]) -> dict[str, OptionValue]:
    if not isinstance(options, Mapping):
        raise refusal("method.petsc", options, 'give a table, such as { ksp_type = "cg", pc_type = "gamg" }.')
    checked: dict[str, OptionValue] = {}
    for given, value in options.items():
        key, name = f"method.petsc.{given}", str(given).lstrip("-").lower()
        text = str(value).lower()
        if not _NAME.fullmatch(name) or _LOADS.search(f"{name} {text}"):
            reason = "only solver options (ksp_, pc_, mg_, mat_, sub_, eps_) that touch no file are allowed."
            raise refusal(key, value, reason)
        if _PRINTS.search(name) and value not in (True, None):
            raise refusal(key, value, "write true, which prints to the terminal.")
        if not isinstance(value, str | int | float | None) or not _VALUE.fullmatch(text):
            raise refusal(key, value, "give one word, a number, or true.")
        checked[name] = text if isinstance(value, str) else value
    return checked


@contextmanager
def applied(options: Mapping[str, OptionValue], prefix: str = PREFIX) -> Iterator[PETSc.Options]:
    """Hold the options in PETSc's database for the length of the block."""
    database = PETSc.Options(prefix)
    for name, value in options.items():
        database[name] = None if value is True else value
    try:
        yield database
    finally:
        for name in options:
            del database[name]
