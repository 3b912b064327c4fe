"""Print the lower bounds of pyproject.toml as pins, for `pip install --constraint`."""

import re
import tomllib
from pathlib import Path

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
extras = [own for name, own in project["optional-dependencies"].items() if name != "dev"]
requirements = [each for own in (project["dependencies"], *extras) for each in own]
bounds = (re.match(r"([\w-]+)>=([\w.]+)", each) for each in requirements)
print(*sorted({f"{bound[1]}=={bound[2]}" for bound in bounds if bound}), sep="\n")
