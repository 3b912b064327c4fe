import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from ebtjax import _errors
from ebtjax._cli import COMMANDS
from ebtjax._cli.mistakes import in_flags
from ebtjax._cli.options import TimeOptions
from ebtjax.models import BUILT_IN


def test_help_lists_the_commands_and_has_an_example(cli):
    listing, _, example = cli("--help").out.partition("Example:")
    assert all(f"\n  {name} " in listing for name in COMMANDS) and "ebtjax run" in example


def test_version(cli):
    assert cli("--version").out.split()[0] == "ebtjax"


def test_models_are_listed_and_described(cli):
    assert list(json.loads(cli("models --json").out)) == list(BUILT_IN)
    facts = json.loads(cli("models DECAY --set k=3 --set doubled=yes --json").out)
    assert facts["parameters"]["k"] == {"value": 3, "unit": "1/d", "description": "loss rate"}
    assert facts["options"]["doubled"]["value"] is True
    assert "mgC/L" in cli("models Daphnia").out


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run daphnai --until 1", "Did you mean 'daphnia'"),
        ("run absent.py:A --until 1", "no Python file absent.py"),
        ("run DECAY --until 1 --set kk=1", "Did you mean 'k'"),
        ("run DECAY --until 1 --set stock=1", "start.NAME"),
        ("run DECAY --until 1 --set k=0,5", "'0,5'"),
        ("run DECAY --until 1 --set k=nan", "finite"),
        ("run DECAY --until 1 --set k=-1", "out of range"),
        ("run DECAY --until 1 --set k", "a name and a value"),
        ("run DECAY --until 1 --set k=1 --set k=2", "twice"),
        ("run DECAY --until 1 --set doubled=maybe", "Choose from"),
        ("run DECAY --until 1 --set start.stok=1", "Did you mean 'stock'"),
        ("run DECAY --until -1", "must lie after"),
        ("run DECAY --until 1 --every 0", "--every"),
        ("run DECAY --until 1e12", "Raise --every"),
        ("run DECAY --until 1 --solver rk5", "Did you mean 'rk4'"),
        ("run DECAY --until 1 --precision half", "float32"),
        ("run DECAY --until 1 --out run.doc", ".csv"),
        ("run DECAY --until 1 --out absent/run.csv", "no folder"),
        ("run DECAY --until 1 --start absent.csv", "absent.csv"),
        ("run DECAY --until 1 --start absent.npz", "absent.npz"),
        ("run DECAY --until 1 --noise k=1", "SD:EVERY"),
        ("run FRY --until 1 --cohorts --out run.csv", ".nc"),
        ("run DECAY --until 1 --set k=1000 --step-error inf --out run.csv", "--max-error 1e-3"),
        ("sweep DECAY --until 1", "exactly one of"),
        ("sweep DECAY --until 1 --grid k=1:2", "LOW:HIGH:COUNT"),
        ("sweep DECAY --until 1 --grid k=1:2:0.1", "LOW:HIGH:COUNT"),
        ("sweep DECAY --until 1 --grid k=0:2:3:log", "above 0"),
        ("sweep DECAY --until 1 --grid k=1:2:1e12", "1e+12 members"),
        ("sweep DECAY --until 1 --grid k=1:2:1e6 --grid inflow_rate=0:1:1e6", "1e+12 members"),
        ("sweep DECAY --until 1 --grid k=1,2 --set k=3", "--set cannot fix it"),
        ("sweep DECAY --until 1 --grid k=1,2 --noise k=0.1:1", "k.mean"),
        ("sweep DECAY --until 1 --sobol 8", "--range"),
        ("sweep DECAY --until 1 --grid k=1,2 --summary mean:stok", "Did you mean 'stock'"),
    ],
)
def test_a_mistake_gets_a_message_and_writes_nothing(cli, line, words):
    assert words in cli(line, status=1).err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = (", "mine.py, line 1"),
        ("\nimport absent_package", "mine.py, line 2"),
        ("x = 1", "no subclass of ebt.Model"),
        (
            "import ebtjax as ebt\nclass A(ebt.Model):\n environment = {'x': ''}\n"
            " def dynamics(self, env): return {'x': rate}",
            "mine.py, line 4",
        ),
    ],
)
def test_a_fault_in_the_users_file_is_located(cli, source, words):
    Path("mine.py").write_text(source)
    assert words in cli("run mine.py --until 1", status=1).err


def test_advice_names_flags():
    flags = {n: f"--{n.replace('_', '-')}" for n in ("steps", "solver", "decimal", "row_names")}
    advice = _errors.advice('Raise `steps=`, use `solver="rk4"`. ')
    advice += _errors.advice("Pass `decimal=','` or `row_names=False`, not 'steps=1'.")
    expected = (
        "Raise --steps, use --solver rk4. Pass --decimal ',' or --no-row-names, not 'steps=1'."
    )
    assert in_flags(advice, flags) == expected


def test_an_error_carries_its_arguments_also_from_a_worker():
    error = _errors.InputError(
        "my_steps/steps=2.csv: " + _errors.advice("Raise `steps=`.") + " Go."
    )
    error = pickle.loads(pickle.dumps(error))
    assert str(error) == "my_steps/steps=2.csv: Raise steps=. Go."
    spelled = in_flags(_errors.message_of(error), {"steps": "--steps", "my_steps": "--mine"})
    assert spelled == "my_steps/steps=2.csv: Raise --steps. Go."


def test_times_are_round_and_include_the_end():
    assert TimeOptions(until=1, every=0.3).times().tolist() == [0, 0.3, 0.6, 0.9, 1]
    assert TimeOptions(until=2019.3, every=0.1).times(2019).tolist()[1:] == [2019.1, 2019.2, 2019.3]
    assert len(TimeOptions(until=365).times()) == 366


def test_a_run_imports_no_extra_and_a_missing_one_is_named(pond, tmp_path):
    script = f"""
import runpy, sys
for name in "matplotlib xarray zarr h5netcdf distributed openpyxl cloudpickle".split():
    sys.modules[name] = None
from ebtjax._cli import main
run = ["run", {f"{pond}:Decay"!r}, "--until", "1", "--precision", "float32"]
assert main(run) == 0 and not {{"pandas", "scipy.stats"}} & set(sys.modules)
assert main([*run, "--out", "run.csv"]) == 0
sys.argv[1:] = [*run, "--plot", "run.png"]
runpy.run_module("ebtjax", run_name="__main__")
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path
    )
    assert done.returncode == 1
    assert done.stderr.startswith("Error:") and "'plot' extra" in done.stderr
