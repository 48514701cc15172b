"""Timing within this process, in CPU seconds."""

import time
from collections.abc import Callable


def seconds(task: Callable[[], object]) -> float:
    begun = time.process_time()
    task()
    return time.process_time() - begun
