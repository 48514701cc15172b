"""A name of a class or a type has one meaning in the package."""

import ast
from collections import defaultdict
from pathlib import Path

import subdiffx


def test_no_two_classes_share_a_name():
    package, places = Path(subdiffx.__file__).parent, defaultdict(list)
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef | ast.TypeAlias):
                name = node.name if isinstance(node, ast.ClassDef) else node.name.id
                places[name].append(str(path.relative_to(package)))
    assert places["Problem"] == ["problem/problem.py"]
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}
