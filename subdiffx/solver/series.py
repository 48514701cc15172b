"""From what an engine reports to the columns that users see."""

from subdiffx.forms.discrete import Discrete
from subdiffx.runtime.arrays import Array
from subdiffx.solver.seam import Batch


class Series:
    """Each species prefixes its columns. Inflows are left out where the order varies."""

    def __init__(self, discrete: Discrete) -> None:
        own, count = discrete.observed.columns, len(discrete.observed.fluxes)
        self.columns: list[str] = []
        self._kept: list[int] = []
        for index, equation in enumerate(discrete.equations):
            prefix = f"{equation.name}_" if discrete.statement.has_species else ""
            width = len(own) - (count if equation.order is None else 0)
            self.columns += [prefix + name for name in own[:width]]
            self._kept += range(index * len(own), index * len(own) + width)

    def of(self, batch: Batch) -> Array:
        """Collective."""
        return batch.series[:, self._kept]
