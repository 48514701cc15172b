"""Integrals of data against the test functions, over cells, facets or points.

Data are evaluated at quadrature points, never interpolated, so jumps stay sharp. They are evaluated
by NumPy, so no expression is compiled and every value can be checked.
"""

from subdiffx.forms.quadrature.patch import Patch
from subdiffx.forms.quadrature.resolver import Resolved, Resolver
from subdiffx.forms.quadrature.rule import Rule

__all__ = ["Patch", "Resolved", "Resolver", "Rule"]
