"""The manual's examples and the notebooks run as written. Select them with `-m manual`."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def numbers(text):
    return re.findall(r"(?<![\w.])-?\d+\.?\d*", text)


def assert_shows_its_output(page, printed):
    """To 1%, or one in the last decimal."""
    blocks = re.findall(r"^```text\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    shown = numbers("".join(blocks))
    for text, value in zip(shown, numbers(printed), strict=True):
        decimals = len(text.partition(".")[2])
        last_digit = 1.01 * 10**-decimals if decimals else 0
        assert float(value) == pytest.approx(float(text), rel=0.01, abs=last_digit), printed


@pytest.mark.manual
@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    script = tmp_path / "example.py"
    script.write_text("\n".join(examples(page)), encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    if page.name in ("README.md", "tutorial.md"):
        assert_shows_its_output(page, done.stdout)
        assert "Warning" not in done.stderr


@pytest.mark.manual
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    shutil.copytree(path.parent / "data", tmp_path / "data")
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=1200)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebooks_show_their_results_and_are_small(path):
    """docs/tools/refresh.py makes them so."""
    text = path.read_text(encoding="utf-8")
    assert '"image/png"' in text and '"execution_count": null' not in text
    assert len(text) < 250_000
    assert re.findall(r"site-packages|ipykernel_\d+", text) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(
        r"\]\((?!https?:|#)([^)#\s]+\.\w+|[^)#\s]+/)[)#]", page.read_text(encoding="utf-8")
    )
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_ci_runs_its_test_command():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    (command,) = re.findall(r"^python3 .*pytest.*$", readme, re.M)
    assert command in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


def test_one_version_everywhere():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for name, form in (("CITATION.cff", "\nversion: {}\n"), ("docs/installing.md", "ebtjax-{}-")):
        assert form.format(project["version"]) in (ROOT / name).read_text(encoding="utf-8")
