"""What an engine may offer beyond `Engine`: the results of nearby problems, to first order."""

from collections.abc import Sequence
from typing import Protocol

from subdiffx.solver.seam import Engine

# The relative change of a value that makes a nearby problem. Where the value enters the equations other than
# linearly, its derivative errs by about this share. The rounding of the matrices is amplified by its inverse.
STEP = 1e-6


class Linearised(Protocol):
    def linearise(self, others: Sequence[Engine]) -> list[bool]:
        """Give each of the `others` its results at this engine's times, by the sensitivity equations.

        This engine has started, and was the last to do so with its cache. The others share that cache and
        have not started, and their problems differ from its own by a `STEP` in one value. Those that it
        serves start without solving anything. Returns which those are. Collective.
        """


def linearised(engine: Engine, others: Sequence[Engine]) -> list[bool]:
    """`Linearised.linearise`, for any engine."""
    linearise = getattr(engine, "linearise", None)
    return list(linearise(others)) if linearise else [False] * len(others)
