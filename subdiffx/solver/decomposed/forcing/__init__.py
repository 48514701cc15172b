"""The right-hand side: profiles in space, times functions of time in closed form or stepped.

Each factor in time g(t) is taken in one of two ways:

    piecewise, convolution   wholly in closed form, as a piecewise exponential polynomial
    signal, expansions       as power series at t = 0 and at each switch, and a smooth rest to step

`assembly` chooses between them and builds the `Forcing`. `monitor` tells how fast the rest changes.
"""

from subdiffx.solver.decomposed.forcing.assembly import forcing_of, stepping
from subdiffx.solver.decomposed.forcing.forcing import Forcing, KnownTerm
from subdiffx.solver.decomposed.forcing.loads import Loads
from subdiffx.solver.decomposed.forcing.piecewise import ClosedFormFactor
from subdiffx.solver.decomposed.forcing.signal import Signal

__all__ = ["ClosedFormFactor", "Forcing", "KnownTerm", "Loads", "Signal", "forcing_of", "stepping"]
