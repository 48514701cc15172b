"""Keeping BLAS threads from fighting MPI ranks."""

import functools
import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")


def one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread within the block, unless the user has chosen a number."""
    return nullcontext() if any(name in os.environ for name in VARIABLES) else _controller().limit(limits=1)


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController  # a command sets the variables, and never needs it

    return ThreadpoolController()
