"""The manual's examples run, its links lead somewhere, and it names every key and public name."""

import json
import re
import tomllib
from pathlib import Path

import pytest
from cases import run, summary, written
from launch import python

import subdiffx as sd
from subdiffx import examples
from subdiffx.expressions.parser import _CALLS
from subdiffx.io.cases.schema import NAME, SCHEMA
from subdiffx.measurements.section import OPTIONS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text(page), re.M | re.S)


def quoted(page):
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text(page)))))


def test_the_readmes_example_prints_what_it_says():
    code = blocks("README.md", "python")[1]
    assert len(code.splitlines()) <= 12
    assert python(code).split() == re.findall(r"print.*# (\S+)", code)


def test_the_readme_opens_as_the_tutorial_does():
    for language in ("python", "text"):
        assert blocks("README.md", language)[0] == blocks("docs/tutorial.md", language)[0]


def test_lmfit_drives_a_model_to_the_values_that_fit_finds(tmp_path, monkeypatch):
    examples.write("tablet", tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/driving.md", "python")[0], names := {})
    found = names["result"].params
    assert f"α = {found['alpha'].value:.3f} ± {found['alpha'].stderr:.3f}" in text("docs/driving.md")
    ours = sd.fit(
        sd.read_case("tablet.toml"), "tablet-release.csv", errors="plain", intervals="linear", compare=False
    )
    assert [each.value for each in found.values()] == pytest.approx([*ours.values.values()], rel=2e-3)


def test_the_examples_of_the_api_run_on_two_ranks(tmp_path):
    python("\n".join(blocks("docs/api.md", "python")), ranks=2, cwd=tmp_path)
    assert (tmp_path / "u.xdmf").read_text().count("<Time ") == 11


def test_the_tutorial_is_the_notebook_that_the_tests_run():
    for cell in json.loads(text("subdiffx/examples/tablet-tutorial.ipynb"))["cells"]:
        assert "".join(cell["source"]) in text("docs/tutorial.md"), "run make pictures"


def test_the_case_files_run(tmp_path):
    case, (options,) = blocks("docs/case-file.md", "toml")[0], blocks("docs/clusters.md", "toml")
    found = summary(run(written(tmp_path, case + options)))
    assert found["time_error"] < tomllib.loads(case)["time"]["tolerance"]
    assert (found["linear_solver"], found["warnings"]) == ("gamg", [])


@pytest.mark.parametrize("page", ["expressions", "geometry", "space"])
def test_the_case_that_opens_a_page_runs_without_a_warning(tmp_path, page):
    assert summary(run(written(tmp_path, blocks(f"docs/{page}.md", "toml")[0])))["warnings"] == []


def test_the_examples_of_a_frequency_response_agree(tmp_path):
    (case,), (code,), names = blocks("docs/response.md", "toml"), blocks("docs/response.md", "python"), {}
    exec(code, names)
    found = sd.response(sd.read_case(written(tmp_path, case)))
    assert found.series["Z"][[10, 20, 30]] == pytest.approx(names["found"].series["Z"], rel=2e-5)


def test_the_files_that_the_map_of_the_code_names_exist():
    names = re.findall(r"`([\w/]+\.py)`", text("docs/architecture.md"))
    homes = ROOT, ROOT / "subdiffx", ROOT / "subdiffx/solver"
    assert len(names) > 20
    assert [name for name in names if not any((home / name).exists() for home in homes)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in text("README.md")
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", text(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], link


def test_every_key_function_and_public_name_is_documented():
    def keys(schema):
        return {key for name, inner in schema.items() for key in (keys(inner) if inner else [name])}

    functions = {name for name in _CALLS if not name.startswith("arc")}
    assert keys(SCHEMA) - {NAME} - quoted("docs/case-file.md") == set()
    assert functions - quoted("docs/expressions.md") == set()
    assert set(OPTIONS) - quoted("docs/fitting.md") == set()
    assert set(sd.__all__) - quoted("docs/api.md") == set()
