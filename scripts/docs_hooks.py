"""What MkDocs needs to make a site of the plain pages. The site needs no network, to build or to read."""

import html
import io
import logging
import re
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pymdownx.slugs import slugify

import subdiffx

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
log = logging.getLogger("mkdocs.hooks")


def on_config(config: MkDocsConfig) -> None:
    """The navigation is the README's table of pages. Anchors are spelt as code hosts spell them."""
    pages = re.findall(r"^\| \[(.+?)\]\(docs/([\w-]+\.md)\)", README, re.M)
    config.nav = [{"subdiffx": "index.md"}, *({title: page} for title, page in pages)]
    config.nav.append({"API reference": "reference.md"})
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files: Files, config: MkDocsConfig) -> None:
    """The first page is the README, and the reference has the docstring of every public name."""
    home = re.sub(r"\]\((?!http|#)", "](../", README).replace("](../docs/", "](")
    names = "".join(f"\n::: subdiffx.{name}\n" for name in sorted(subdiffx.__all__, key=str.casefold))
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "reference.md", content=f"# API reference\n{names}"))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    def outside(link: re.Match[str]) -> str:
        """The site holds no other files of the project, so a link to one becomes its text."""
        if not (ROOT / link["path"]).exists():
            log.warning(f"{page.file.src_uri} links to {link['path']}, which does not exist.")
        return link["text"]

    markdown = markdown.replace("](../README.md", "](index.md")
    markdown = re.sub(r"\[(?P<text>[^][]+)\]\(\.\./(?P<path>[^)#]+)[^)]*\)", outside, markdown)
    return re.sub(r"^```math\n(.*?)\n```$", lambda found: drawn(found[1]), markdown, flags=re.M | re.S)


def drawn(formula: str) -> str:
    """A formula in TeX as a drawing, in the colour of the text around it."""
    figure, svg = Figure(), io.StringIO()
    figure.text(0, 0, f"${' '.join(formula.split())}$", size=15, color="#010203", math_fontfamily="cm")
    with matplotlib.rc_context({"svg.hashsalt": formula}):
        figure.savefig(svg, format="svg", bbox_inches="tight", transparent=True)
    drawing = re.sub(r"(?s)^.*?(?=<svg)|<(metadata|style).*?</\1>|<!--.*?-->", "", svg.getvalue())
    drawing = " ".join(drawing.replace("#010203", "currentColor").split())
    return f'<div role="img" aria-label="{html.escape(formula)}" style="text-align: center">{drawing}</div>'
