"""The output folder: one writer at a time, whole files only, and nothing lost that is not ours.

A manifest lists the files that subdiffx wrote. Only those are ever replaced or removed.
"""

import errno
import fcntl
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from mpi4py import MPI

from subdiffx.runtime.errors import InputError, SolveError, shown
from subdiffx.runtime.parallel import on_root

MANIFEST, _LOCK, _DRAFT = "subdiffx-manifest.json", ".subdiffx-lock", ".subdiffx-draft"
FORMAT = 1


class Folder:
    """A folder in which one command writes some of the files `names`. Rank 0 does all the writing.

    Entering locks it, and refuses earlier results unless they may be `replaced`. They stay until the
    first write, so a command that is refused or fails before that loses nothing. Where the command
    is `resumable`, the first of the names marks its results as complete. Messages name the `options` that
    choose the folder and that replace results.
    """

    def __init__(
        self,
        path: Path,
        comm: MPI.Comm,
        names: Sequence[str],
        *,
        replace: bool,
        resumable: bool = False,
        options: tuple[str, str] = ("--output", "--overwrite"),
    ) -> None:
        self.path, self.comm = path, comm
        self.earlier: list[str] = []  # the names that hold earlier results
        self.problem: Any = None  # what the results of `run` belong to
        self.notes: list[str] = []
        self._names, self._replace, self._resumable = names, replace, resumable
        self._options = options
        self._ours: set[str] = set()
        self._created: list[Path] = []
        self._lock: int | None = None
        self._cleared = False

    def __enter__(self) -> Self:
        try:
            self.earlier, self.problem = on_root(self.comm, self._open)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        if self._lock is not None:
            for name in (_DRAFT, _LOCK):
                with suppress(OSError):
                    (self.path / name).unlink()
            os.close(self._lock)
            self._lock = None
        with suppress(OSError):
            for folder in self._created:
                folder.rmdir()

    def keep(self) -> None:
        """Build on the earlier results, instead of removing them."""
        self._cleared = True

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Let rank 0 write without the others, which a failure may have left anywhere."""
        comm, self.comm = self.comm, MPI.COMM_SELF
        try:
            yield
        finally:
            self.comm = comm

    def write(self, name: str, produce: Callable[[], bytes | str]) -> None:
        """Write a file whole, or not at all. Collective; only rank 0 calls `produce`."""
        self.build(name, lambda draft: draft.write_bytes(_encoded(produce())))

    def append(self, name: str, produce: Callable[[], str]) -> None:
        """Add to a copy and swap it in, since a kill or a full disk can cut a plain append short."""

        def extend(draft: Path) -> None:
            shutil.copyfile(self.path / name, draft)
            with draft.open("ab") as file:
                file.write(_encoded(produce()))

        self.build(name, extend)

    def build(self, name: str, fill: Callable[[Path], object], feed: Iterable[object] = ()) -> None:
        """Like `write`, for a function that creates the file itself. Collective."""
        assert name in self._names

        def task() -> None:
            with self.writing(name):
                self._claim(name)
                self._swap_in(name, fill)

        on_root(self.comm, task, feed)

    def remove(self, name: str) -> None:
        """Collective."""
        on_root(self.comm, lambda: (self.path / name).unlink(missing_ok=True) if name in self._ours else None)

    @contextmanager
    def writing(self, name: str) -> Iterator[None]:
        """Turn a failure of the disk into a message."""
        try:
            yield
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else str(error)
            again = " with --resume" if self._resumable else ""
            raise SolveError(
                f"writing {self.path / name} failed ({cause}). What was written before is intact. "
                f"Make room or mend the cause, and run again{again}."
            ) from None

    def _open(self) -> tuple[list[str], Any]:
        try:
            self._created = [folder for folder in (self.path, *self.path.parents) if not folder.exists()]
            self.path.mkdir(parents=True, exist_ok=True)
            self._acquire()
        except OSError as error:
            raise self._fault(
                f"cannot be written to ({error.strerror}). Choose another with --output."
            ) from None
        self._ours, problem = self._manifest()
        present = [name for name in self._names if os.path.lexists(self.path / name)]
        if foreign := [name for name in present if name not in self._ours]:
            raise self._fault(
                f"holds {foreign[0]}, which {MANIFEST} does not list as written by subdiffx. "
                "Move that file, or choose another folder with --output."
            )
        if present and not self._replace:
            unfinished = self._resumable and self._names[0] not in present
            resume = "--resume to continue them, " if unfinished else ""
            raise self._fault(
                f"holds earlier results ({present[0]}). Use {resume}--overwrite to replace them, "
                "or choose another folder with --output."
            )
        return present, problem

    def _acquire(self) -> None:
        """The system releases the lock when its process dies, so a lock is never stale."""
        while self._lock is None:
            lock = os.open(self.path / _LOCK, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    os.close(lock)
                    reason = "is in use by another run. Wait for it, or choose another with --output."
                    raise self._fault(reason) from None
                self.notes.append(f"{self.path} cannot be locked. See to it that no other run writes there.")
            with suppress(FileNotFoundError):  # its last holder may have just removed it
                if os.path.samestat(os.fstat(lock), (self.path / _LOCK).stat()):
                    self._lock = lock
                    return
            os.close(lock)

    def _manifest(self) -> tuple[set[str], Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            if manifest["format"] > FORMAT:
                raise self._fault(
                    "was written by a newer subdiffx. Upgrade, or choose another with --output."
                )
            return set(map(str, manifest["files"])), manifest.get("problem")
        except InputError:
            raise
        except FileNotFoundError:
            return set(), None
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            reason = f"holds a damaged {MANIFEST}. Restore it, or choose another folder with --output."
            raise self._fault(reason) from None

    def _claim(self, name: str) -> None:
        if not self._cleared:
            for earlier in self.earlier:
                (self.path / earlier).unlink(missing_ok=True)
            self._ours -= set(self._names)
            self._cleared = True
        if name not in self._ours:
            self._ours.add(name)
            manifest = {"format": FORMAT, "files": sorted(self._ours), "problem": self.problem}
            self._swap_in(MANIFEST, lambda draft: draft.write_text(json.dumps(manifest) + "\n"))

    def _swap_in(self, name: str, fill: Callable[[Path], object]) -> None:
        draft = self.path / _DRAFT
        draft.unlink(missing_ok=True)
        fill(draft)
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(self.path / name)

    def _fault(self, reason: str) -> InputError:
        reason = reason.replace("--output.", f"{self._options[0]}.").replace("--overwrite", self._options[1])
        return InputError(f"the output folder {shown(str(self.path), 1000)} {reason}")


def _encoded(content: bytes | str) -> bytes:
    return content if isinstance(content, bytes) else content.encode(errors="backslashreplace")
