"""MkDocs hooks for the parts of the site that are no pages in docs."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import ebtjax as ebt

ROOT = Path(__file__).parents[2]
MODULES = {"ebt": ebt, "ebt.io": ebt.io, "ebt.plot": ebt.plot, "ebt.models": ebt.models}


def on_config(config: MkDocsConfig) -> None:
    """Each table of pages in the README is a section, named by its header."""
    manual = _read("README.md").partition("## The manual")[2]
    sections: dict[str, list[str | dict[str, str]]] = {}
    for heading, rows in re.findall(r"^\| ([^|]+) \|.*\n\|-.*\n((?:\|.*\n)+)", manual, re.M):
        pages = re.findall(r"^\| \[(.+?)\]\(docs/(.+?)\)", rows, re.M)
        sections[heading] = [{title: path} for title, path in pages]
    unlisted = [path.name for path in ROOT.glob("docs/*.md") if f"docs/{path.name}" not in manual]
    sections["More"] = [*sorted(unlisted)]
    sections["Notebooks"] = ["notebooks/index.md", *(_page_of(path) for path in _notebooks())]
    sections["Functions and classes"] = [{name: f"api/{name}.md"} for name in MODULES]
    config.nav = [{"Home": "index.md"}, *({name: own} for name, own in sections.items() if own)]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = [("index.md", _read("README.md")), *_notebook_pages(), *_docstring_pages()]
    pages += [(f"{name}.txt", _read(name)) for name in ("LICENSE", "CITATION.cff")]
    for path, content in pages:
        files.append(File.generated(config, path, content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links are written for the repository, where the pages are in docs beside the README."""
    for in_repository, on_site in (
        (r"\.\./README\.md", "index.md"),
        (r"(\.\./)?docs/", r"\1"),
        (r"(?:\.\./)?notebooks/(?=\))", "notebooks/index.md"),
        (r"(?:\.\./(?=notebooks))?([\w/-]+)\.ipynb", r"\1.md"),
        (r"(LICENSE|CITATION\.cff)", r"\1.txt"),
    ):
        markdown = re.sub(r"(?<=\]\()" + in_repository, on_site, markdown)
    return markdown


def _read(name: str) -> str:
    return (ROOT / name).read_text(encoding="utf-8")


def _notebooks() -> list[Path]:
    return sorted(ROOT.glob("notebooks/*.ipynb"))


def _page_of(notebook: Path) -> str:
    return f"notebooks/{notebook.stem}.md"


def _notebook_pages() -> Iterator[tuple[str, str | bytes]]:
    """With their stored outputs; nothing is run."""
    index = ["# Notebooks\n\nTo run one, open it from the folder `notebooks` of a clone.\n"]
    for path in _notebooks():
        notebook = nbformat.read(path, as_version=4)
        text, found = MarkdownExporter().from_notebook_node(notebook, {"unique_key": path.stem})
        yield _page_of(path), text
        yield from ((f"notebooks/{name}", png) for name, png in found["outputs"].items())
        index.append(f"- [{text.strip().splitlines()[0].lstrip('# ')}]({path.stem}.md)")
    yield "notebooks/index.md", "\n".join(index)


def _docstring_pages() -> Iterator[tuple[str, str]]:
    """Names load on first use, which a reader of the source cannot follow; so say where each is."""
    for title, module in MODULES.items():
        found = [getattr(module, name) for name in sorted(module.__all__, key=str.lower)]
        paths = [
            each.__name__ if inspect.ismodule(each) else f"{each.__module__}.{each.__name__}"
            for each in found
            if callable(each) or inspect.ismodule(each)
        ]
        lead = "From the docstrings. The [interface reference](../reference.md) is a summary."
        yield f"api/{title}.md", "\n\n".join([f"# {title}", lead, *(f"::: {p}" for p in paths)])
