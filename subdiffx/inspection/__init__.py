"""What the data do in time, found out before any step is taken. Every engine reads the same report.

`Survey` is that report, for one datum. It is put together from:

    switches  the times at which the datum jumps or kinks
    pulses    times so dense that no pulse hides between two, by interval arithmetic
    spots     places at which something happens that the sample points miss

Three modules build on it, or stand beside it:

    factors    a factor in time as a piecewise exponential polynomial, which needs no steps
    landmarks  the switches of all data together, and the rows that show their jumps and pulses
    ranges     warns of tables that are looked up beyond their rows

What the weak form needs too lies lower, in `expressions`: `bounds`, `branches`, `singularities`,
`polylines`, and `separation` into products, which `forms.loads.separated` applies for every engine.
"""

from subdiffx.inspection.ranges import range_notes
from subdiffx.inspection.survey import Survey
from subdiffx.inspection.switches import Switches, formula_switches

__all__ = ["Survey", "Switches", "formula_switches", "range_notes"]
