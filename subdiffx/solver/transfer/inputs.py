"""The right-hand sides of a linear model.

An *input* is a profile of loads and boundary values, which some function of time multiplies. With the
boundary values v, the response is v + x, where x vanishes on the fixed nodes and A(z) x = Σₖ φₖ(z) bₖ.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from subdiffx.expressions.tree import ZERO
from subdiffx.forms.general.applied import LoadValues
from subdiffx.forms.general.linear import LinearModel
from subdiffx.problem.data import Datum
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed

# What an input does to a reservoir. It puts an amount in, or feeds it at a rate. Or it only adds to the
# amount withdrawn: at a rate, for what the flow takes of a background, or at once, for a sample.
AMOUNT, RATE, FLUSHED, SAMPLED = range(4)


@dataclass(frozen=True)
class InputProfiles:
    """Some inputs. They are filled in by `add`, and then made ready by `lift`.

    Attributes:
        loads: The bₖ, as (k, inputs, species, owned nodes).
        values: The v, as (inputs, species, owned nodes).
        fluxes: What the loads give to each reported flux, as (inputs, species, fluxes).
        supplies: As (inputs, the four kinds, reservoirs).
    """

    loads: Array
    values: Array
    fluxes: Array
    supplies: Array

    @classmethod
    def none(cls, model: LinearModel, count: int) -> "InputProfiles":
        """So many, which are all zero."""
        shape = count, *model.fixed.shape
        loads, fluxes = np.zeros((len(model.amounts), *shape)), np.zeros((*shape[:2], model.fluxes))
        return cls(loads, np.zeros(shape), fluxes, np.zeros((count, 4, len(model.level_loads))))

    def with_room(self, count: int) -> "InputProfiles":
        """A copy with so many more inputs, which are zero."""
        more = [(0, count), (0, 0), (0, 0)]
        others = (np.pad(array, more) for array in (self.values, self.fluxes, self.supplies))
        return InputProfiles(np.pad(self.loads, [(0, 0), *more]), *others)

    def add(self, rows: slice, species: int, given: LoadValues, factor: float = 1.0) -> None:
        self.loads[0, rows, species] += factor * given.loads
        self.fluxes[rows, species] += factor * given.fluxes
        if given.values.any():  # memory that is never written to costs nothing
            self.values[rows, species] += factor * given.values

    def given_fluxes(self, model: LinearModel) -> Array:
        """The dₖ of the fluxes, as (k, inputs, species · fluxes). To be taken before `lift`. Collective."""
        found = -summed(model.comm, np.einsum("kpsn,sfn->kpsf", self.loads, model.shares))
        found[0] += self.fluxes
        return found.reshape(*found.shape[:2], self.fluxes[0].size)

    def lift(self, model: LinearModel) -> None:
        """Move the boundary values to the right-hand side. Collective."""
        lifted = np.flatnonzero(summed(model.comm, self.values.any(axis=(1, 2)).astype(float)))
        if lifted.size:
            self.loads[:, lifted] -= model.products(self.values[lifted])
        self.loads[0][:, model.fixed] = 0
        for loads in self.loads[1:]:
            loads[np.union1d(lifted, 0).astype(int)] *= ~model.fixed


def feeding(model: LinearModel) -> Iterator[tuple[int, Datum, float]]:
    """The rates at which reservoirs are fed: each with the reservoir's index, a datum and its factor."""
    for index, reservoir in enumerate(model.form.reservoirs):
        for datum, factor in ((reservoir.term.rate, 1.0), (reservoir.term.feed, reservoir.steady_flow)):
            if factor and datum.node != ZERO:
                yield index, datum, factor
