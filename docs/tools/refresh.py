"""Runs the manual's sources again, and stores the notebooks' outputs and the pictures.

    python docs/tools/refresh.py [notebooks/1-salmon.ipynb docs/tutorial.md ...]

A source is a notebook, a page's examples, or a script in docs/images. A picture that it saves
replaces the one of that name in docs/images.
"""

import base64
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"


def small(png: bytes) -> bytes:
    """A palette takes a third of the space, and a plot looks the same in it."""
    picture, saved = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    picture = picture.quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    picture.save(saved, "png", optimize=True)
    return saved.getvalue()


def without_paths(text: str) -> str:
    """A warning or an error names the kernel's temporary file for a cell."""
    return re.sub(r"[^\s(]*ipykernel_\d+[/\\]\d+\.py", "<cell>", text)


def run_notebook(path: Path, folder: str) -> None:
    notebook = nbformat.read(path, as_version=4)
    shutil.copytree(path.parent / "data", Path(folder, "data"))
    nbclient.execute(notebook, cwd=folder, timeout=1200, record_timing=False, coalesce_streams=True)
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        # Other libraries' warnings are about the machine, and not about the example.
        cell.outputs = [own for own in cell.outputs if "site-packages" not in own.get("text", "")]
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if "text" in output:
            output.text = without_paths(output.text)
        if png := output.get("data", {}).get("image/png"):
            output.data["image/png"] = base64.b64encode(small(base64.b64decode(png))).decode()
    nbformat.write(notebook, path)


def run_code(path: Path, folder: str) -> None:
    code = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        code = "\n".join(re.findall(r"^```python\n(.*?)^```", code, re.S | re.M))
    (script := Path(folder, "example.py")).write_text(code, encoding="utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg"}
    subprocess.run([sys.executable, script], cwd=folder, env=environment, check=True)


if __name__ == "__main__":
    every = [*ROOT.glob("notebooks/*.ipynb"), *IMAGES.glob("*.py"), ROOT / "docs" / "tutorial.md"]
    for source in map(Path, sys.argv[1:] or sorted(every)):
        print(source)
        with tempfile.TemporaryDirectory() as folder:
            (run_notebook if source.suffix == ".ipynb" else run_code)(source, folder)
            for picture in Path(folder).glob("*.png"):
                if (IMAGES / picture.name).exists():
                    (IMAGES / picture.name).write_bytes(small(picture.read_bytes()))
