"""The entry point of `subdiffx` and of `python -m subdiffx`."""

import os
import sys
import traceback

from subdiffx.runtime import environment, imports, process
from subdiffx.runtime.errors import InputError, SolveError

DONE, FAILED, BAD_INPUT = 0, 1, 2


def main() -> int:
    imports.working_folder_last()
    process.own_signals()
    if mismatch := environment.launcher_mismatch():
        if os.environ.get("PMI_RANK", os.environ["PMIX_RANK"]) != "0":
            return DONE  # on a failure, the launcher would end rank 0 before it has spoken
        print(f"error: {mismatch}", file=sys.stderr)
        return BAD_INPUT
    process.share_cores()
    process.reuse_memory()
    imports.for_a_command()
    if process.rank():
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115
    process.own_signals()  # again, now that MPI has started

    import click

    from subdiffx.cli import app

    try:
        with process.console().following():
            return app.main(prog_name="subdiffx", standalone_mode=False) or DONE
    except InputError as error:
        return process.failed(str(error), BAD_INPUT)
    except SolveError as error:
        return process.failed(str(error), FAILED)
    except MemoryError:
        return process.failed(
            "the memory ran out. Use a coarser mesh, or more ranks on more machines.", FAILED
        )
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "subdiffx"
        return process.failed(f"{error.format_message()} See `{command} --help`.", BAD_INPUT)
    except Exception:
        return process.failed(f"an unexpected failure.\n{traceback.format_exc().rstrip()}", FAILED)


if __name__ == "__main__":
    sys.exit(main())
