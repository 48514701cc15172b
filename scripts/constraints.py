"""Print constraints.txt, with conda's versions for the packages that conda has put into this environment.

Given the file itself, pip would replace conda's NumPy or mpi4py, which DOLFINx was built against, by wheels.
"""

import json
import re
import sys
from pathlib import Path

METADATA = re.compile(r"site-packages/([\w.]+)-([^-/]+)(?:-py[\d.]+)?\.(?:dist|egg)-info")


def normalised(name: str) -> str:
    return re.sub(r"[-_.]+", "-", name).lower()


def pins(constraints: Path, prefix: Path) -> dict[str, str]:
    found = re.findall(r"^([\w.-]+)==(\S+)", constraints.read_text(encoding="utf-8"), re.M)
    for record in prefix.glob("conda-meta/*.json"):
        found += METADATA.findall("\n".join(json.loads(record.read_bytes()).get("files", [])))
    return {normalised(name): version for name, version in found}


if __name__ == "__main__":
    for name, version in pins(Path(__file__).parents[1] / "constraints.txt", Path(sys.prefix)).items():
        print(f"{name}=={version}")
