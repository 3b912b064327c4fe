"""The order of the folders inside a layer. That of the layers is in test_interface.py."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import ebtjax

ROOT = Path(ebtjax.__file__).parents[1]
FOLDERS = {
    "_engine": [
        *("shapes", "compiling", "cohorts", "program", "integration", "checks", "loop", "state"),
        *("precision", "plan", "refinement", "export", "run", "simulate"),
    ],
    "_analysis": [
        "numerics",
        "structure",
        "report",
        "periods",
        "trials",
        "life_history",
        "equilibrium",
        "stability",
        "continuation",
        "long_run",
        "evolution",
    ],
    "_fitting": [
        *("threads", "gradients", "likelihood", "posterior", "estimation", "inference", "fit"),
        "log_likelihood",
    ],
    "io": ["_files", "_tables", "_ebttool", "_stores"],
}


def imports_within(layer):
    """The modules of a layer that each of its modules imports, also inside a function."""
    paths = (ROOT / "ebtjax" / layer).rglob("*.py")
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    found = {}
    for name, path in modules.items():
        named = set()
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [node for node in tree.body if "TYPE_CHECKING:" not in ast.unparse(node)]
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                source = importlib.util.resolve_name(relative, name.rpartition(".")[0])
                named |= {source, *(f"{source}.{alias.name}" for alias in node.names)}
        found[name] = named & set(modules)
    return found


@pytest.mark.parametrize("layer", FOLDERS)
def test_a_folder_imports_only_earlier_ones(layer):
    rank = [*FOLDERS[layer], "__init__"].index
    pairs = [(own, other) for own, others in imports_within(layer).items() for other in others]
    assert pairs
    assert [(a, b) for a, b in pairs if rank(a.split(".")[2]) < rank(b.split(".")[2])] == []


@pytest.mark.parametrize("layer", [*FOLDERS, "_cli"])
def test_no_imports_go_in_a_circle(layer):
    graphlib.TopologicalSorter(imports_within(layer)).prepare()
