"""Run the examples and the tutorial, and rewrite their pictures and docs/tutorial.md. Names choose some."""

import base64
import io
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

from subdiffx import examples

DOCS = Path(__file__).parents[1] / "docs"


def keep(png: bytes, name: str) -> str:
    """Store a picture with a palette, which makes it a third of the size."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.quantize(dither=Image.Dither.NONE).save(DOCS / f"images/{name}.png", optimize=True)
    return f"images/{name}.png"


def example(name: str, folder: Path) -> None:
    case = folder / examples.write(name, folder)[0]
    text, results = case.read_text(encoding="utf-8"), folder / f"{name}-results"
    if "[uncertain]" in text:  # its comments have the commands for a fit and a prediction
        for command in re.findall(r"^# +subdiffx (.*)", text, re.M):
            subprocess.run([sys.executable, "-m", "subdiffx", *command.split()], cwd=folder, check=True)
        keep((results / "predict.png").read_bytes(), f"{name}-predict")
    subprocess.run([sys.executable, "-m", "subdiffx", "run", case], check=True)
    keep((results / "overview.png").read_bytes(), name)


def tutorial(folder: Path) -> None:
    """The notebook as a page, with what its cells show."""
    examples.write("tablet", folder)
    notebook = nbformat.read(folder / "tablet-tutorial.ipynb", as_version=4)
    private = Config({"KernelManager": {"transport": "ipc", "ip": str(folder / "kernel")}})
    NotebookClient(notebook, resources={"metadata": {"path": folder}}, config=private).execute()
    parts = ["<!-- `make pictures` writes this page from subdiffx/examples/tablet-tutorial.ipynb. -->"]
    for cell in notebook.cells:
        parts.append(f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source)
        for output in cell.get("outputs", []):
            shown = output.get("data", {})
            if "image/png" in shown:
                picture = keep(base64.b64decode(shown["image/png"]), f"tutorial-{cell.id}")
                parts.append(f"![{cell.metadata['alt']}]({picture})")
            elif output.output_type == "execute_result" or output.get("name") == "stdout":
                text = shown.get("text/plain", output.get("text")).rsplit("\r")[-1].rstrip()
                parts += [f"```text\n{text}\n```"] if text else []
    (DOCS / "tutorial.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or [*examples.descriptions(), "tutorial"]:
        with tempfile.TemporaryDirectory() as folder:
            tutorial(Path(folder)) if name == "tutorial" else example(name, Path(folder))
