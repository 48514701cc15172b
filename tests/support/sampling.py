"""The size of the statistical runs."""

import os
import random

WHOLE = bool(os.environ.get("SUBDIFFX_VERIFY"))


def seeds(sample, whole):
    """The first `sample` seeds in `make test`, and all `whole` of them in `make verify`."""
    return range(whole if WHOLE else sample)


def some(items, count):
    """A seeded choice of `count` in `make test`, and all of them in `make verify`."""
    return list(items) if WHOLE else random.Random(0).sample(list(items), count)
