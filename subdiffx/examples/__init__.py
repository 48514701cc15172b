"""The shipped examples. NAME.toml begins with a description, and comes with every file NAME*."""

from pathlib import Path

from subdiffx.runtime import checks
from subdiffx.runtime.errors import InputError

_HOME = Path(__file__).parent


def descriptions() -> dict[str, str]:
    cases = sorted(_HOME.glob("*.toml"))
    return {case.stem: case.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ") for case in cases}


def write(name: str, folder: Path) -> list[str]:
    """Copy an example's files, its case file first, without replacing any that the user has changed."""
    name = checks.keyword("example", name.removesuffix(".toml"), list(descriptions()))
    sources = sorted(_HOME.glob(f"{name}*"), key=lambda source: source.suffix != ".toml")
    try:
        for source in sources:
            target = folder / source.name
            if target.exists() and target.read_bytes() != source.read_bytes():
                raise InputError(
                    f"{target} exists and differs from the example. Rename it, or change folder."
                )
        for source in sources:
            (folder / source.name).write_bytes(source.read_bytes())
    except OSError as error:
        raise InputError(f"{error.filename} cannot be written ({error.strerror}). Change folder.") from None
    return [source.name for source in sources]
