"""`subdiffx run`: from a case to a folder of results, with checkpoints on the way."""

import json
import time
from collections.abc import Iterator
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from subdiffx.io.cases.case import Case
from subdiffx.io.cases.identity import identity, require_same
from subdiffx.io.cases.syntax import Section
from subdiffx.io.results import checkpoint
from subdiffx.io.results.checkpoint import Checkpoint
from subdiffx.io.results.drawing import PICTURES, Drawing
from subdiffx.io.results.folder import Folder
from subdiffx.io.results.presentation import Presentation
from subdiffx.io.results.recording import PROFILES, SERIES, Recording
from subdiffx.io.results.regions import Regions
from subdiffx.io.results.view import Fields
from subdiffx.runtime import signals
from subdiffx.runtime.console import Console
from subdiffx.runtime.environment import versions
from subdiffx.runtime.errors import InputError, SolveError
from subdiffx.solver.run import Results, Run

SUMMARY, FORMAT = "summary.json", 1
# The summary is written last and removed first: it marks a run as complete.
FILES = (SUMMARY, checkpoint.NAME, SERIES, "solution.xdmf", "solution.h5", PROFILES, *PICTURES)


def run_case(case: Case, folder: Folder, console: Console, resume: bool) -> None:
    """Collective."""
    begun = time.perf_counter()
    if case.output.animation and case.output.frames.size < 2:
        raise InputError("an animation needs two frames or more. Give output.frames or output.times.")
    with case.reporting_all_mistakes():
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
    with case.reporting_all_mistakes():
        job = _Job(case, folder, console, notes, earlier)
    job.run.timings["mesh"] = meshing
    job.start(earlier)
    job.step()
    job.finish(begun)


def summary_text(summary: Section, frames: int, regions: Regions | None, shown: Presentation) -> str:
    """summary.json, with what is needed to open the folder again."""
    whole = {"format": FORMAT, "versions": versions(), **summary, "frames": frames}
    whole |= ({"regions": regions.numbers} if regions else {}) | {"presentation": shown.stored()}
    return json.dumps(whole, indent=1, ensure_ascii=False, default=lambda value: value.tolist()) + "\n"


class _Job:
    """Creating a job checks the rest of the input. All collective."""

    def __init__(
        self, case: Case, folder: Folder, console: Console, notes: list[str], earlier: Checkpoint | None
    ) -> None:
        self._case, self._folder, self._console, self._notes = case, folder, console, notes
        plan = earlier.plan if earlier else None
        with console.following():
            arguments = case.problem, case.time, case.method, case.observed, case.output.frames
            self.run = Run(*arguments, plan=plan, record=earlier.mesh if earlier else None)
        self._recording = Recording(folder, self.run, case.output, notes)
        self._layout = checkpoint.StateLayout(self.run.space.V)
        self._first = 0

    def start(self, earlier: Checkpoint | None) -> None:
        run, folder, recording = self.run, self._folder, self._recording
        unknowns = run.space.global_size * len(run.discrete.equations)
        ranks = f"{folder.comm.size} rank" + "s" * (folder.comm.size > 1)
        self._console.say(f"{self._case.path.name}: {unknowns:,} unknowns on {ranks}")
        run.start(extra_only=self._case.output.frames_only)
        if earlier:
            state, self._first = checkpoint.load_state(folder, self._layout), earlier.step
            try:
                reached = earlier.plan.times[earlier.step]
                run.engine.restore(earlier.step, state)
            except InputError:
                raise
            except (LookupError, ValueError) as error:  # it does not hold what this engine needs
                raise checkpoint.damaged(folder, error) from None
            self._console.say(f"Resuming from step {earlier.step:,}, at t = {reached:.6g}")
            folder.keep()
        self._console.warn(*self._notes, *run.notes())
        with run.timings.timed("output"):
            recording.begin(earlier)

    def step(self) -> None:
        run, recording, saves = self.run, self._recording, self.run.engine.saves
        saved = time.monotonic()
        with (
            signals.deferred() as asked,
            self._console.progress(self._first, run.engine.steps, run.end) as report,
        ):
            for batch in self._batches():
                unfinished = batch.reached < run.end
                with run.timings.timed("output"):
                    for _ in recording.add(batch):
                        publish, stop = self._any(recording.due, asked.stop and not saves)
                        if publish or stop:
                            recording.publish()
                        if stop:
                            raise self._stopped(batch.step)
                    late = time.monotonic() - saved >= self._case.output.checkpoint_seconds
                    publish, late, wanted, stop = self._any(recording.due, late, asked.save, asked.stop)
                    save = (late or wanted) and saves and batch.step > 0 and unfinished
                    if publish or save or stop:
                        recording.publish()
                    if save:
                        asked.save &= not wanted
                        self._save(batch.step, announce=wanted and not stop)
                        saved = time.monotonic()
                    if stop and unfinished:
                        raise self._stopped(batch.step)
                report(batch.step, batch.reached)

    def finish(self, begun: float) -> None:
        run, folder, recording, case = self.run, self._folder, self._recording, self._case
        with run.timings.timed("output"):
            recording.publish()
            self._draw(recording.view.fields(run.final_fields()))
        notes = list(dict.fromkeys([*self._notes, *run.notes(), *folder.notes]))
        run.timings["total"] = time.perf_counter() - begun
        summary = run.summary() | {
            "resumed_from_step": self._first,
            "warnings": notes,
            "case": case.understood(),
        }
        text = summary_text(summary, run.extra.size, recording.view.regions, recording.presentation)
        folder.write(SUMMARY, lambda: text)
        folder.remove(checkpoint.NAME)
        self._console.warn(*notes)
        for name, t in run.events.items():
            self._console.say(f"{name}: not by t = {run.end:.6g}" if t is None else f"{name}: t = {t:.6g}")
        if isinstance(errors := summary.get("space_error"), dict):
            self._console.say(f"The estimated error in space is {max(errors.values()):.1e}.")
        if run.engine.plan.error is not None and errors:
            self._console.say(f"The estimated time error is {run.engine.plan.error:.1e}.")
        elif run.engine.plan.error is not None:
            self._console.say(
                f"The estimated time error is {run.engine.plan.error:.1e}. The error in space is separate: "
                "give mesh.tolerance, or measure it with `subdiffx converge --in space`."
            )
        self._console.say(
            f"{summary['steps']:,} steps in {run.timings['total']:.1f} s. Results: {folder.path}"
        )

    def _batches(self) -> Iterator[Results]:
        """If the engine fails, what it gave until then is written first."""
        try:
            yield from self.run.batches()
        except Exception as error:
            if self._folder.comm.rank == 0:
                with self._folder.alone(), suppress(SolveError):
                    self._recording.publish()
                    if isinstance(error, SolveError) and len(self._recording.rows) > 1:
                        self._draw({})
            if type(error) is SolveError and self.run.last and self.run.last.step:
                kept = f"The results up to t = {self._recording.rows[-1, 0]:.6g} are in {self._folder.path}."
                raise SolveError(f"{error} {kept}") from None
            raise

    def _any(self, *flags: bool) -> list[bool]:
        """Signals and clocks differ between ranks, and decisions must not."""
        votes = np.array(flags, dtype=np.int8)
        self._folder.comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        return [bool(vote) for vote in votes]

    def _save(self, step: int, announce: bool) -> None:
        run, recording = self.run, self._recording
        made = Checkpoint(
            self._folder.problem, step, run.engine.plan, recording.rows, recording.samples, run.record()
        )
        checkpoint.save(self._folder, made, run.engine.state(), self._layout)
        if announce:
            self._console.say(f"Wrote a checkpoint at step {step:,}")

    def _stopped(self, step: int) -> SolveError:
        steps = self.run.engine.steps
        where = f"stopped by a signal at step {step:,}" + ("." if steps is None else f" of {steps:,}.")
        if self.run.engine.saves and step:
            return SolveError(f"{where} A checkpoint was written: continue with --resume.")
        return SolveError(f"{where} This run needs no checkpoint: --resume starts it again.")

    def _draw(self, final: Fields) -> None:
        """Without the `final` fields, rank 0 can do it alone."""
        run, recording, folder = self.run, self._recording, self._folder
        series, samples = dict(zip(["t", *run.columns], recording.rows.T, strict=True)), recording.samples
        times = np.union1d(run.extra, series["t"][-1:]) if final else np.zeros(0)

        def read(frame: int) -> Fields:
            return recording.files.read(frame) if recording.files and frame < times.size - 1 else final

        shown = recording.presentation.marking(run.events)
        drawing = Drawing(shown, times, read, recording.view.regions if final else None)
        drawing.write_overview(folder, series)
        drawing.write_profiles(folder, recording.profiles, run.extra[: len(samples)], samples)
        if self._case.output.animation and final:
            drawing.write_animation(folder)
