"""The series that a run reports: the mass, probes, means, fluxes and integrals."""

from subdiffx.forms.functionals.corners import corner_row
from subdiffx.forms.functionals.rows import Functionals, located, position

__all__ = ["Functionals", "corner_row", "located", "position"]
