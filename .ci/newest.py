"""Print the path of the newest Python on the PATH or under pyenv."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version(python: Path) -> tuple[int, ...]:
    """Empty for a pre-release, and for a shim of pyenv whose version is not selected."""
    printed = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
    found = re.fullmatch(r"Python (\d+)\.(\d+)\.(\d+)\s*", printed)
    return tuple(map(int, found.groups())) if found else ()


pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
pythons = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
print(max([Path(sys.executable), *pythons], key=version))
