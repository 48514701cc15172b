"""The commands. Each loads what it needs itself, so that help comes at once, and without DOLFINx."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import argument, option

from subdiffx import __version__, examples
from subdiffx.runtime import process
from subdiffx.runtime.errors import InputError

if TYPE_CHECKING:
    from subdiffx.io.cases.case import Case
    from subdiffx.io.results.folder import Folder

_PATH = click.Path(readable=False, path_type=Path)  # the readers say what is wrong with a file
_case_file = argument("file", metavar="CASE", type=_PATH)
_output = option("--output", "-o", metavar="DIR", type=_PATH, help="The folder for the results.")
_overwrite = option("--overwrite", is_flag=True, help="Replace the earlier results of this command.")
_settings = option(
    "--set", "settings", metavar="KEY=VALUE", multiple=True, help="Change a key, such as model.alpha=0.3."
)
_errors = option("--errors", metavar="auto|plain", help="plain: equal weights and one variance.")
_starts = option("--starts", metavar="N", type=int, help="Descend from N starts within the bounds.")


@click.group(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
@option("--version", is_flag=True, help="Show the version.")
@click.pass_context
def app(context: click.Context, version: bool) -> None:
    """Solve subdiffusion with FEniCSx. Every command also runs under mpirun."""
    if version or context.invoked_subcommand is None:
        process.console().say(f"subdiffx {__version__}" if version else context.get_help())
        context.exit()


@app.command()
@_case_file
@_output
@_settings
@option("--resume", is_flag=True, help="Continue the run in the folder, if there is one.")
@_overwrite
def run(file: Path, output: Path | None, settings: Sequence[str], resume: bool, overwrite: bool) -> None:
    """Solve a case, and write its fields, series and pictures.

    CASE is a case file, in TOML. `subdiffx example` has some to start from.
    """
    _require_one(resume, overwrite)
    case = _case(file, settings)
    from subdiffx.io.results import job

    with _folder(output or case.output.directory, job.FILES, overwrite or resume, resumable=True) as folder:
        if (folder.path / "fit.json").exists():
            process.console().warn(
                f"{folder.path} also holds a fit. This run does not take its values: fitted.toml has them."
            )
        job.run_case(case, folder, process.console(), resume)


@app.command()
@argument("name", required=False)
def example(name: str | None) -> None:
    """List the examples, or write one to the current folder."""
    say = process.console().say
    if name is None:
        say("\n".join(f"{known:<16}{text}" for known, text in examples.descriptions().items()))
        say("\nWrite one to this folder with: subdiffx example NAME")
    elif process.rank() == 0 or name not in examples.descriptions():
        files = examples.write(name, Path())
        say(f"Wrote {', '.join(files)}. Solve it with: subdiffx run {files[0]}")


@app.command()
@_case_file
@option("--count", metavar="L", default=10, show_default=True, help="How many eigenpairs.")
@_output
@_settings
@_overwrite
def modes(file: Path, count: int, output: Path | None, settings: Sequence[str], overwrite: bool) -> None:
    """Compute and draw the lowest eigenpairs of a case."""
    case = _case(file, settings)
    from subdiffx.studies import spectrum

    with _folder(output or case.output.directory, spectrum.FILES, overwrite) as folder:
        spectrum.write_modes(case, count, folder, process.console())


@app.command()
@_case_file
@_output
@_settings
@_overwrite
def response(file: Path, output: Path | None, settings: Sequence[str], overwrite: bool) -> None:
    """Compute and draw a linear case's response to waves."""
    case = _case(file, settings)
    from subdiffx.studies.response import FILES, write_response

    with _folder(output or case.output.directory, FILES, overwrite) as folder:
        write_response(case, folder, process.console())


@app.command()
@_case_file
@option("--in", "refined", metavar="time|space", required=True, help="What to refine.")
@option("--exact", metavar="EXPR", help="The exact solution, in x, y, z and t.")
@option("--levels", metavar="N", default=4, show_default=True, help="How many errors to measure.")
@_output
@_settings
@_overwrite
def converge(
    file: Path,
    refined: str,
    exact: str | None,
    levels: int,
    output: Path | None,
    settings: Sequence[str],
    overwrite: bool,
) -> None:
    """Measure the errors and the observed orders of a case."""
    case = _case(file, settings)
    from subdiffx.studies.convergence import ConvergenceStudy

    study = ConvergenceStudy(case, refined, exact, levels)
    with _folder(output or case.output.directory, study.files, overwrite) as folder:
        study.report(folder, process.console())


@app.command()
@_case_file
@argument("data", nargs=-1, type=_PATH)
@option("--free", metavar="NAMES", multiple=True, help="What to fit, such as alpha,diffusivity.")
@option("--bounds", metavar="NAME=LOW:HIGH", multiple=True, help="Limits of a value.")
@option("--weight", metavar="SERIES=W", multiple=True, help="The weight of a series.")
@_errors
@option("--intervals", metavar="profile|linear", help="By default from the profile, where trials are cheap.")
@_starts
@option("--samples", metavar="N", type=int, help="Spend N trials on sampling the posterior.")
@option("--seed", metavar="S", type=int, help="Of the starts and the samples.")
@option("--no-compare", "alone", is_flag=True, help="Skip the second fit, at alpha = 1.")
@_output
@_settings
@_overwrite
def fit(
    file: Path,
    data: Sequence[Path],
    free: Sequence[str],
    bounds: Sequence[str],
    weight: Sequence[str],
    alone: bool,
    output: Path | None,
    settings: Sequence[str],
    overwrite: bool,
    **choices: Any,
) -> None:
    """Fit a case to measurements, and compare with alpha = 1.

    DATA is one or more tables, as CSV, text or .xlsx, unless the case names its files.
    Either head the columns with t and the names of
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
        noise = "log"                 # errors in proportion; a cell may be <0.01

    NAMES are numbers of the case, such as alpha, diffusivity.clay, velocity.x, boundary.left.value, an
    entry of [parameters] or a table. The case holds their starting values, and [fit] may hold the options.
    """
    case = _case(file, settings)
    from subdiffx.studies.fitting import command

    def work(cases: Sequence["Case"]) -> None:
        study = command.study_of(cases[0], list(data), ",".join(free), list(bounds), list(weight), **choices)
        command.fit_case(cases[0], study, folder, process.console(), compare=not alone)

    with _folder(output or command.usual_folder(case), command.FILES, overwrite) as folder:
        command.on_suitable_ranks([case], folder, work)


@app.command()
@argument("files", metavar="CASE...", nargs=-1, required=True, type=_PATH)
@option(
    "--data", metavar="FILE", multiple=True, type=_PATH, help="The measurements, unless the cases name them."
)
@option("--free", metavar="NAMES", multiple=True, help="What to fit in a case without free under [fit].")
@_errors
@_starts
@_output
@_settings
@_overwrite
def compare(
    files: Sequence[Path],
    data: Sequence[Path],
    free: Sequence[str],
    output: Path | None,
    settings: Sequence[str],
    overwrite: bool,
    **choices: Any,
) -> None:
    """Fit several cases to the same data, and rank them.

    Each CASE says what to fit, such as free = ["alpha", "diffusivity"] under [fit].
    """
    cases = [_case(file, settings) for file in files]
    from subdiffx.studies import ranking
    from subdiffx.studies.fitting.command import on_suitable_ranks

    def work(cases: Sequence["Case"]) -> None:
        ranking.compare_cases(cases, list(data) or None, ",".join(free), folder, process.console(), **choices)

    with _folder(output or Path("compare-results"), ranking.FILES, overwrite) as folder:
        on_suitable_ranks(cases, folder, work)


@app.command()
@_case_file
@option("--vary", metavar="NAME=VALUES", multiple=True, required=True, help="Such as R=1,2,5 or R=1:5:9.")
@_output
@_settings
@option("--resume", is_flag=True, help="Continue the sweep in the folder, if there is one.")
@_overwrite
def sweep(
    file: Path,
    vary: Sequence[str],
    output: Path | None,
    settings: Sequence[str],
    resume: bool,
    overwrite: bool,
) -> None:
    """Solve a case for every combination of some values.

    NAME is any number that --set can change, such as alpha, a parameter or mesh.radius. VALUES are a list,
    or LOW:HIGH:COUNT for even steps, or LOW:HIGH:COUNT:log for even ratios.
    """
    _require_one(resume, overwrite)
    case = _case(file, settings)
    from subdiffx.studies.questions.sweep import FILES, sweep_case

    with _folder(output or case.output.directory, FILES, overwrite or resume, resumable=True) as folder:
        sweep_case(case, vary, folder, process.console(), resume)


@app.command()
@_case_file
@option("--fit", metavar="FOLDER", type=_PATH, help="The results of a fit, whose values are to be drawn.")
@option("--draws", metavar="N", default=1000, show_default=True, help="How many sets of values to solve for.")
@option("--seed", metavar="S", default=0, show_default=True, help="Of the draws.")
@_output
@_settings
@option("--resume", is_flag=True, help="Continue the prediction in the folder, if there is one.")
@_overwrite
def predict(
    file: Path, output: Path | None, settings: Sequence[str], resume: bool, overwrite: bool, **choices: Any
) -> None:
    """Give the series and events of a case with 95 % intervals.

    The uncertainty is that of a fit, or scatter that the case states, or both:

    \b
        [uncertain]
        cover = { normal = [60, 8] }         # mean and standard deviation
        rate = { lognormal = [0.3, 1.5] }    # median and factor
        R = { uniform = [3.9, 4.1] }

    --set changes the design. A number that it sets is not drawn.
    """
    _require_one(resume, overwrite)
    case = _case(file, settings)
    from subdiffx.studies.questions.predict import FILES, predict_case

    with _folder(output or case.output.directory, FILES, overwrite or resume, resumable=True) as folder:
        predict_case(case, settings, folder, process.console(), resume, **choices)


@app.command()
@argument("items", metavar="[ITEM]...", nargs=-1)
@_output
@_overwrite
def reproduce(items: Sequence[str], output: Path | None, overwrite: bool) -> None:
    """Compute the tables and the figure of the paper.

    An ITEM is the number of a table, from 1 to 6, or "figure". The default is all of them.
    """
    comm = process.start()
    from subdiffx.io.results.drawing import write_picture
    from subdiffx.studies import paper

    chosen = paper.select(list(items))
    with _folder(output or Path("paper-results"), paper.files(chosen), overwrite) as folder:

        def write(name: str, produce: Callable[[], Any]) -> None:
            if name.endswith(".png"):
                write_picture(folder, name, produce)
            else:
                folder.write(name, produce)

        paper.reproduce(chosen, comm, write, process.console().say)
        process.console().say(f"Results: {folder.path}")


@app.command()
def info() -> None:
    """Show the versions, the MPI library, the ranks and the solvers."""
    process.start(any_launcher=True)
    from subdiffx.runtime.environment import description

    process.console().say("\n".join(f"{name:<10}{value}" for name, value in description().items()))


def _require_one(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("--resume continues earlier results and --overwrite replaces them: give only one.")


def _case(file: Path, settings: Sequence[str]) -> "Case":
    comm = process.start()
    from subdiffx.io.cases.case import read_case

    return read_case(file, settings, comm)


@contextmanager
def _folder(path: Path, names: Sequence[str], replace: bool, resumable: bool = False) -> Iterator["Folder"]:
    from subdiffx.io.results.folder import Folder

    with Folder(path, process.start(), names, replace=replace, resumable=resumable) as folder:
        process.console().warn(*folder.notes)
        try:
            yield folder
        finally:
            process.console().warn(*folder.notes)  # of pictures that failed
