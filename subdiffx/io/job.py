"""`subdiffx run`: from a case to a folder of results, with checkpoints on the way."""

import json
import time

from mpi4py import MPI

import numpy as np

from subdiffx.arrays import Array
from subdiffx.environment import versions
from subdiffx.errors import InputError, SolveError
from subdiffx.io import checkpoint, plots, signals
from subdiffx.io.case import Case
from subdiffx.io.checkpoint import Checkpoint
from subdiffx.io.console import Console
from subdiffx.io.folder import Folder
from subdiffx.io.identity import identity, require_same
from subdiffx.io.recording import PROFILES, SERIES, Recording
from subdiffx.io.snapshot import snapshot
from subdiffx.solver.run import Run
from subdiffx.solver.tolerance import Choice

SUMMARY, FORMAT = "summary.json", 1
_KNOWN = "field/known"
# The summary is written last and removed first: it marks a run as complete.
FILES = (
    SUMMARY,
    checkpoint.NAME,
    SERIES,
    "solution.xdmf",
    "solution.h5",
    "overview.png",
    PROFILES,
    "profiles.png",
)


def run_case(case: Case, folder: Folder, console: Console, resume: bool) -> None:
    """Collective."""
    begun = time.perf_counter()
    notes = [*folder.notes, *case.problem.domain.notes]  # this builds the mesh
    meshing = time.perf_counter() - begun
    console.warn(*notes)
    problem, earlier = identity(case), None
    if resume and folder.earlier:
        if checkpoint.NAME in folder.earlier and SUMMARY not in folder.earlier:
            earlier = checkpoint.load(folder)
        if not (known := earlier.problem if earlier else folder.problem):
            raise InputError(f"{folder.path} does not record its problem. Start again with --overwrite.")
        require_same(known, problem, str(folder.path / checkpoint.NAME if earlier else folder.path))
        if SUMMARY in folder.earlier:
            folder.remove(checkpoint.NAME)
            console.say(f"Nothing to resume: the run in {folder.path} is complete.")
            return
    folder.problem = problem
    job = _Job(case, folder, console, notes)
    job.run.timings["mesh"] = meshing
    job.start(earlier)
    job.step()
    job.finish(begun)


class _Job:
    """Creating a job checks the rest of the input. All collective."""

    def __init__(self, case: Case, folder: Folder, console: Console, notes: list[str]) -> None:
        self._case, self._folder, self._console, self._notes = case, folder, console, notes
        self.run = Run(case.problem, case.time, case.method, case.observed, case.output.frames)
        self._recording = Recording(folder, self.run, case.output, notes)
        # Steps in the basis cost less than the basis itself, so they are not worth a checkpoint.
        self._saves = not self.run.model.forcing.separable
        self._first = 0

    def start(self, earlier: Checkpoint | None) -> None:
        run, folder, recording = self.run, self._folder, self._recording
        ranks = f"{folder.comm.size} rank" + "s" * (folder.comm.size > 1)
        self._console.say(f"{self._case.path.name}: {run.model.space.global_size:,} unknowns on {ranks}")
        if earlier is None:
            run.start()
        else:
            run.start(None if earlier.time_error is None else Choice(earlier.times, earlier.time_error))
            self._restore(earlier.step)
            self._console.say(f"Resuming from step {earlier.step:,}, at t = {run.times[earlier.step]:.6g}")
            folder.keep()
        self._console.warn(*self._notes, *run.notes())
        with run.timed("output"):
            recording.begin(earlier)

    def step(self) -> None:
        run, recording, steps = self.run, self._recording, self.run.times.size - 1
        saved = time.monotonic()
        with signals.deferred() as asked, self._console.progress(self._first, steps) as report:
            for batch in run.batches():
                with run.timed("output"):
                    for _ in recording.add(batch):
                        publish, stop = self._any(recording.due, asked.stop and not self._saves)
                        if publish or stop:
                            recording.publish()
                        if stop:
                            raise self._stopped(batch.step)
                    late = time.monotonic() - saved >= self._case.output.checkpoint_seconds
                    publish, late, wanted, stop = self._any(recording.due, late, asked.save, asked.stop)
                    save = (late or wanted) and self._saves and 0 < batch.step < steps
                    if publish or save or stop:
                        recording.publish()
                    if save:
                        asked.save &= not wanted
                        self._save(batch.step, announce=wanted and not stop)
                        saved = time.monotonic()
                    if stop and batch.step < steps:
                        raise self._stopped(batch.step)
                report(batch.step, run.times[batch.step])

    def finish(self, begun: float) -> None:
        run, folder, recording, case = self.run, self._folder, self._recording, self._case
        with run.timed("output"):
            recording.publish()
            self._draw()
        notes = list(dict.fromkeys([*self._notes, *run.notes()]))
        run.timings["total"] = time.perf_counter() - begun
        summary = {"format": FORMAT, **run.summary(), "frames": run.extra.size}
        summary |= {"resumed_from_step": self._first, "warnings": notes, "versions": versions()}
        summary["case"] = case.understood()
        folder.write(SUMMARY, lambda: json.dumps(summary, indent=1, ensure_ascii=False) + "\n")
        folder.remove(checkpoint.NAME)
        self._console.warn(*notes)
        if run.time_error is not None:
            self._console.say(
                f"The estimated time error is {run.time_error:.1e}. The error in space is separate: "
                "measure it with `subdiffx converge --in space`."
            )
        self._console.say(
            f"{summary['steps']:,} steps in {run.timings['total']:.1f} s. Results: {folder.path}"
        )

    def _any(self, *flags: bool) -> list[bool]:
        """Signals and clocks differ between ranks, and decisions must not."""
        votes = np.array(flags, dtype=np.int8)
        self._folder.comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        return [bool(vote) for vote in votes]

    def _save(self, step: int, announce: bool) -> None:
        run, recording = self.run, self._recording
        made = Checkpoint(
            self._folder.problem, step, run.time_error, run.times, recording.rows, recording.samples
        )
        checkpoint.save(self._folder, made, self._state(step), recording.numbering)
        if announce:
            self._console.say(f"Wrote a checkpoint at step {step:,}")

    def _restore(self, step: int) -> None:
        folder, fresh = self._folder, self._state(step)
        state = checkpoint.load_state(folder, self._recording.numbering, fresh)
        then, now = state.pop(_KNOWN), fresh[_KNOWN]
        if any(self._largest(a - b) > 1e-8 * self._largest(b) for a, b in zip(then, now, strict=True)):
            raise InputError(
                f"{folder.path / checkpoint.NAME} took another part of the data in closed form than this run "
                "does. Continue it with the installation that wrote it, or start again with --overwrite."
            )
        self.run.trajectory.remainder.restore(step, state)
        self._first = step

    def _state(self, step: int) -> dict[str, Array]:
        """The stepper's state. It only makes sense beside the same known part, so that goes with it."""
        forcing = self.run.model.forcing
        factors = forcing.known(self.run.times[[1, step]])
        factors[:, -1] = 0  # the initial data could outweigh the others
        return self.run.trajectory.remainder.state() | {_KNOWN: factors @ forcing.profiles.load}

    def _largest(self, values: Array) -> float:
        return float(self._folder.comm.allreduce(abs(values).max(initial=0), MPI.MAX))

    def _stopped(self, step: int) -> SolveError:
        where = f"stopped by a signal at step {step:,} of {self.run.times.size - 1:,}."
        if self._saves and step:
            return SolveError(f"{where} A checkpoint was written: continue with --resume.")
        return SolveError(f"{where} This run needs no checkpoint: --resume starts it again.")

    def _draw(self) -> None:
        run, recording, lines = self.run, self._recording, self._recording.profiles
        field = snapshot(run.model.space, run.trajectory.field(run.times[-1]))
        observed, alpha = self._case.observed, run.model.alpha
        self._folder.write("overview.png", lambda: plots.overview(field, recording.rows, observed, alpha))
        if lines.width and run.extra.size:
            samples = lines.split(recording.samples)
            self._folder.write("profiles.png", lambda: plots.profiles(lines.points, run.extra, samples))
