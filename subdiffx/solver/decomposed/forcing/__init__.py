"""The right-hand side: profiles in space, times functions of time in closed form or stepped."""

from subdiffx.solver.decomposed.forcing.assembly import forcing_of
from subdiffx.solver.decomposed.forcing.forcing import Forcing, KnownTerm
from subdiffx.solver.decomposed.forcing.loads import Loads
from subdiffx.solver.decomposed.forcing.outline import stepping
from subdiffx.solver.decomposed.forcing.piecewise import Piecewise
from subdiffx.solver.decomposed.forcing.signal import Signal

__all__ = ["Forcing", "KnownTerm", "Loads", "Piecewise", "Signal", "forcing_of", "stepping"]
