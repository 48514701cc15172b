"""The names under which this engine's state is stored in a checkpoint. They are a file format.

Only a run that steps on the whole mesh is saved. Steps in the basis are simply taken again.
"""

from subdiffx.runtime.arrays import Array

KNOWN, TESTS, TAIL = "field/known", "field/tests", "tail"

# The last axis of "field/…" runs over the owned nodes, and that of "flux/…" and "inflow/…" over the fluxes.
STORED = {
    "field/recent": "the remainder at the last three steps, for values between steps",
    "field/vectors": "the stepper's v, r and last two increments of v, the newer first. For L2 only v",
    "field/sums": "the history's exponential sums, a row for each rate",
    "field/latest": "the history's last increment",
    KNOWN: "the known loads at the first and the latest step, to tell whether the same part is known",
    TESTS: "the ψ of each flux. Format 1 lacks them",
    "series": "the remainder's functionals, fluxes and inflows at the last three steps",
    "stored": "the content of each flux at the last step",
    "flux/vectors": "the last two increments of the content, and its ∂ᵅ. L2 and format 1 lack them",
    "flux/sums": 'as "field/sums", for that ∂ᵅ',
    "flux/latest": 'as "field/latest", for that ∂ᵅ',
    "inflow/vectors": 'as "field/vectors", for Iᵅ of the conduction',
    "inflow/sums": 'as "field/sums", for that Iᵅ',
    "inflow/latest": 'as "field/latest", for that Iᵅ',
    TAIL: "the solution's norms at the times at which its tail is checked, and then its peak",
}


def checked(state: dict[str, Array]) -> dict[str, Array]:
    """The parts name their own arrays. This keeps a new name there from changing the format unnoticed."""
    assert state.keys() <= STORED.keys(), state.keys() - STORED.keys()
    return state


def within(part: str, state: dict[str, Array]) -> dict[str, Array]:
    """The arrays named "part/…", by the rest of their names."""
    return {key.split("/")[1]: array for key, array in state.items() if key.startswith(f"{part}/")}
