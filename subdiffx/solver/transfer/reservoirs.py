"""Eliminating the levels of reservoirs at each point z.

The body is solved with all levels at 0, and for one more input for each level. That gives the fluxes into
it as J₀ + Y c, where Y is its admittance. With the symbol φ of a reservoir's kernel, its balance is

    φ ((volume + flow/z) c − amount − rate/z) + J₀ + Y c = 0,

for an input that puts an `amount` in, or feeds it at a `rate`. See `forms.general.reservoirs`.
"""

import numpy as np

from subdiffx.expressions.exponentials import ComplexArray
from subdiffx.forms.general.linear import LinearModel
from subdiffx.runtime.arrays import Array
from subdiffx.runtime.parallel import summed
from subdiffx.solver.transfer.inputs import AMOUNT, FLUSHED, RATE, SAMPLED, InputProfiles


class ReservoirLevels:
    """Those of a model's reservoirs, for some `given` inputs. All collective.

    Attributes:
        profiles: The given inputs, and then one for a unit of each level.
    """

    def __init__(self, model: LinearModel, given: InputProfiles) -> None:
        self._model, self._reservoirs = model, model.form.reservoirs
        self._supplies, self._inputs = given.supplies, len(given.values)
        self._level_channels, self._withdrawn_channels = model.reservoir_series
        self.profiles = given.with_room(len(self._reservoirs)) if self._reservoirs else given
        for index, (reservoir, loads) in enumerate(zip(self._reservoirs, model.level_loads, strict=True)):
            self.profiles.add(slice(self._inputs + index, self._inputs + index + 1), reservoir.species, loads)

    def add_given_fluxes(self, channels: Array) -> None:
        """The dₖ of the fluxes J, in (k, inputs, channels). To be done before the profiles are lifted."""
        for index, reservoir in enumerate(self._reservoirs):
            fluxes = channels[..., self._level_channels[index]]
            fluxes -= summed(
                self._model.comm, self.profiles.loads[:, :, reservoir.species] @ reservoir.shares
            )
            fluxes[0, self._inputs + index] += self._model.level_loads[index].totals[0]

    def matrices(self, z: ComplexArray, values: ComplexArray) -> ComplexArray:
        """Those of the balances, as (points, reservoirs, reservoirs). `values` are as for `eliminated`."""
        own = [one.kernel.symbol(z) * (one.volume + one.steady_flow / z) for one in self._reservoirs]
        admittances = values[:, self._inputs :, self._level_channels].swapaxes(1, 2)
        return np.asarray(admittances + np.transpose(own)[..., None] * np.eye(len(own)))

    def eliminated(self, z: ComplexArray, values: ComplexArray) -> ComplexArray:
        """From the channels of all `profiles` to those of the given inputs, as (points, inputs, channels).

        The channel of a level comes with its flux J in it.
        """
        if not self._reservoirs:
            return values
        given, of_levels = values[:, : self._inputs], values[:, self._inputs :]
        symbols = np.transpose([reservoir.kernel.symbol(z) for reservoir in self._reservoirs])[:, None]
        put_in = self._supplies[:, AMOUNT] + self._supplies[:, RATE] / z[:, None, None]
        loads = symbols * put_in - given[..., self._level_channels]
        try:
            levels = np.linalg.solve(self.matrices(z, values), loads.swapaxes(1, 2)).swapaxes(1, 2)
        except np.linalg.LinAlgError:
            levels = np.nan * loads
        flows = np.array([reservoir.steady_flow for reservoir in self._reservoirs])
        flushed = (flows * levels + self._supplies[:, FLUSHED]) / z[:, None, None]
        found = given + levels @ of_levels
        found[..., self._level_channels] = levels
        found[..., self._withdrawn_channels] = flushed + self._supplies[:, SAMPLED]
        return np.asarray(found)

    def weights(self, values: ComplexArray, weights: ComplexArray) -> ComplexArray:
        """From weights of the given inputs, as (…, points, inputs), to those of all `profiles`.

        `values` are what `eliminated` has returned.
        """
        of_levels = np.einsum("...jp,jpr->...jr", weights, values[..., self._level_channels])
        return np.concatenate([weights, of_levels], axis=-1)
