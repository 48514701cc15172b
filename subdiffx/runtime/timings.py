"""Where a run's time goes."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from subdiffx.runtime.threads import one_thread


class Timings(dict[str, float]):
    """The seconds spent in each phase."""

    @contextmanager
    def timed(self, phase: str) -> Iterator[None]:
        """Time a phase of work, during which BLAS keeps to one thread."""
        begun = time.perf_counter()
        with one_thread():
            yield
        self[phase] = self.get(phase, 0) + time.perf_counter() - begun
