"""Warnings about data that the steps may not follow."""

from subdiffx.runtime.arrays import Array
from subdiffx.solver.decomposed.forcing import Forcing


def sampling_notes(forcing: Forcing) -> list[str]:
    return [
        f"{survey.datum.key} is zero at every time that was sampled. If it has a short pulse, "
        "write it as an expression, in which every pulse is found."
        for signal in forcing.signals
        if (survey := signal.survey).opaque and not signal.envelope.scale and not survey.switches.size
    ]


def grid_notes(forcing: Forcing, times: Array) -> list[str]:
    """For a grid that the user gave. Collective."""
    notes = []
    for signal, monitor in zip(forcing.signals, forcing.monitors, strict=True):
        key, change = signal.survey.datum.key, monitor.per_step(times)
        if signal.survey.moving_jump:
            notes.append(
                f"{key} has a jump that moves, which lowers the order in time. "
                "Check the result with more steps, or smooth the jump with a tanh."
            )
        elif change.max() > 1:
            notes.append(
                f"{key} changes faster near t = {times[change.argmax()]:.4g} than the steps "
                "can follow, so the result may be far off. Give time.tolerance instead of a grid."
            )
        elif signal.rough:
            notes.append(
                f"{key} has no power series at t = {signal.rough[0]:.6g} that could be found, which "
                "lowers the order in time. Give time.tolerance, or write it as an expression."
            )
    return notes
