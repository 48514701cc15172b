"""The size of the statistical runs."""

import os

WHOLE = bool(os.environ.get("SUBDIFFX_VERIFY"))


def seeds(sample, whole):
    """The first `sample` seeds in `make test`, and all `whole` of them in `make verify`."""
    return range(whole if WHOLE else sample)
