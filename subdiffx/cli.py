"""The commands. Each loads what it needs itself, so that help comes at once, and without DOLFINx."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from subdiffx import __version__, examples
from subdiffx.runtime import process
from subdiffx.runtime.errors import InputError

if TYPE_CHECKING:
    from subdiffx.io.cases.case import Case
    from subdiffx.io.results.folder import Folder

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

CaseFile = Annotated[Path, Argument(metavar="CASE", help="The case file, in TOML.")]
Directory = Annotated[
    Path | None, Option("--output", "-o", metavar="DIR", help="The folder for the results.")
]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the earlier results of this command.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a key, such as model.alpha=0.3.")
]


@app.callback(invoke_without_command=True)
def main(
    context: typer.Context, version: Annotated[bool, Option("--version", help="Show the version.")] = False
) -> None:
    """Solve subdiffusion with FEniCSx. Every command also runs under mpirun."""
    if version or context.invoked_subcommand is None:
        process.console().say(f"subdiffx {__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def run(
    file: CaseFile,
    output: Directory = None,
    settings: Settings = None,
    resume: Annotated[
        bool, Option("--resume", help="Continue the run in the folder, if there is one.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Solve a case, and write its fields, series and pictures."""
    if resume and overwrite:
        raise InputError("--resume continues earlier results and --overwrite replaces them: give only one.")
    case = _case(file, settings)
    from subdiffx.io.results import job

    with _folder(output or case.output.directory, job.FILES, overwrite or resume, resumable=True) as folder:
        if (folder.path / "fit.json").exists():
            process.console().warn(
                f"{folder.path} also holds a fit. This run does not take its values: fitted.toml has them."
            )
        job.run_case(case, folder, process.console(), resume)


@app.command()
def example(name: Annotated[str | None, Argument(metavar="[NAME]")] = None) -> None:
    """List the examples, or write one to the current folder."""
    say = process.console().say
    if name is None:
        say("\n".join(f"{known:<16}{text}" for known, text in examples.descriptions().items()))
        say("\nWrite one to this folder with: subdiffx example NAME")
    elif process.rank() == 0 or name not in examples.descriptions():
        files = examples.write(name, Path())
        say(f"Wrote {', '.join(files)}. Solve it with: subdiffx run {files[0]}")


@app.command()
def modes(
    file: CaseFile,
    count: Annotated[int, Option(metavar="L", help="How many eigenpairs.")] = 10,
    output: Directory = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute the lowest eigenpairs of a case."""
    case = _case(file, settings)
    from subdiffx.studies import spectrum

    with _folder(output or case.output.directory, spectrum.FILES, overwrite) as folder:
        spectrum.write_modes(case, count, folder, process.console())


@app.command()
def converge(
    file: CaseFile,
    refined: Annotated[str, Option("--in", metavar="time|space", help="What to refine.")],
    exact: Annotated[str | None, Option(metavar="EXPR", help="The exact solution, in x, y, z and t.")] = None,
    levels: Annotated[int, Option(metavar="N", help="How many errors to measure.")] = 4,
    output: Directory = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure the errors and the observed orders of a case."""
    case = _case(file, settings)
    from subdiffx.studies.convergence import Study

    study = Study(case, refined, exact, levels)
    with _folder(output or case.output.directory, study.files, overwrite) as folder:
        study.report(folder, process.console())


@app.command()
def fit(
    file: CaseFile,
    free: Annotated[list[str], Option(metavar="NAMES", help="What to fit, such as alpha,diffusivity.")],
    data: Annotated[
        list[Path] | None,
        Argument(metavar="DATA", help="The measurements, unless the case names their files."),
    ] = None,
    bounds: Annotated[list[str] | None, Option(metavar="NAME=LOW:HIGH", help="Limits of a value.")] = None,
    weight: Annotated[list[str] | None, Option(metavar="SERIES=W", help="The weight of a series.")] = None,
    alone: Annotated[bool, Option("--no-compare", help="Skip the second fit, at alpha = 1.")] = False,
    output: Directory = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit values of a case to measurements, and compare with alpha = 1.

    DATA is one or more tables, as CSV, text or .xlsx. Either head the columns with t and the names of
    series (mass, a probe, flux_PART, an entry of [output.series], sigma_NAME), or say in the case which
    columns count. A column stands in braces, by its heading or its number:

    \b
        [data]
        t = "{Time (min)}*60"
        released = "{% dissolved}"    # any series; or x = "{1}" with u = "{2}"
        sigma_released = "{3}"        # optional, as are the following
        rows = "{Time (min)} > 0"
        sheet = "treated"
        cumulative = true             # running totals, with noise on each rise

    NAMES are numbers of the case, such as alpha, diffusivity.clay, velocity.x, boundary.left.value or an
    entry of [parameters]. The case holds their starting values.
    """
    case = _case(file, settings)
    from subdiffx.studies.fitting import command

    with _folder(output or command.usual_folder(case), command.FILES, overwrite) as folder:
        study = command.study_of(case, data or [], ",".join(free), bounds or [], weight or [])
        command.fit_case(case, study, folder, process.console(), compare=not alone)


@app.command()
def reproduce(
    items: Annotated[list[str] | None, Argument(metavar="[1..6|figure]...")] = None,
    output: Directory = None,
    overwrite: Overwrite = False,
) -> None:
    """Compute the tables and the figure of the paper."""
    comm = process.start()
    from subdiffx.studies import paper

    chosen = paper.select(items or [])
    with _folder(output or Path("paper-results"), paper.files(chosen), overwrite) as folder:
        paper.reproduce(chosen, comm, folder.write, process.console().say)
        process.console().say(f"Results: {folder.path}")


@app.command()
def info() -> None:
    """Show the versions, the MPI library, the ranks and the solvers."""
    process.start(any_launcher=True)
    from subdiffx.runtime.environment import description

    process.console().say("\n".join(f"{name:<10}{value}" for name, value in description().items()))


def _case(file: Path, settings: list[str] | None) -> "Case":
    comm = process.start()
    from subdiffx.io.cases.case import read_case

    return read_case(file, settings or [], comm)


@contextmanager
def _folder(path: Path, names: Sequence[str], replace: bool, resumable: bool = False) -> Iterator["Folder"]:
    from subdiffx.io.results.folder import Folder

    with Folder(path, process.start(), names, replace=replace, resumable=resumable) as folder:
        process.console().warn(*folder.notes)
        yield folder
