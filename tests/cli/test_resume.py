"""Real processes, really killed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")

OPTIONS = "--grid k=0.1:1:1600 --until 2 --every 0.1"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"


def started(pond, before="pass"):
    script = f"import sys; from ebtjax._cli import program; {before}; sys.exit(program())"
    arguments = ["sweep", f"{pond}:Decay", *OPTIONS.split(), "--block", "16", "--out", "a.zarr"]
    return subprocess.Popen(
        [sys.executable, "-c", script, *arguments], stderr=subprocess.PIPE, text=True
    )


def finished_blocks():
    return {p: p.stat().st_mtime_ns for p in Path().glob("a.zarr/progress/checksum/c/*[0-9]")}


def stopped(process, how):
    """Once it has stored two more blocks."""
    wanted = len(finished_blocks()) + 2
    while len(finished_blocks()) < wanted:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.002)
    process.send_signal(how)
    return process.communicate()[1]


@pytest.mark.slow
def test_a_kill_a_full_disk_and_ctrl_c_lose_nothing(cli, pond):
    stopped(started(pond), signal.SIGKILL)
    kept = finished_blocks()
    status = xr.open_zarr("a.zarr")["status"].values
    assert status[0] == 0 and status[-1] == -1

    message = started(pond, FULL_DISK).communicate()[1]
    assert "Error: a.zarr" in message and "resume" in message and "Traceback" not in message

    process = started(pond, "import signal; signal.signal(2, signal.default_int_handler)")
    assert "Interrupted. The finished members are kept" in stopped(process, signal.SIGINT)
    assert process.returncode == 130

    cli(f"sweep DECAY {OPTIONS} --out a.zarr")
    cli(f"sweep DECAY {OPTIONS} --out whole.nc")
    assert kept.items() <= finished_blocks().items()
    with xr.open_zarr("a.zarr") as resumed, xr.open_dataset("whole.nc") as whole:
        assert_array_equal(resumed["stock"], whole["stock"])
        assert_allclose(resumed["stock"][:, -1], 2 * np.exp(-2 * resumed["k"]), rtol=1e-6)
        assert not resumed["status"].any()
