"""A store that is being written is left alone, from before it exists."""

from pathlib import Path

import pytest

from ebtjax.io._files.lock import sole_writer

SWEEP = "sweep DECAY --grid k=0.1,0.2 --until 2 --every 0.1 --out a.zarr"
RUN = "run DECAY --until 2 --out a.zarr"


@pytest.mark.parametrize("exists", [False, True])
def test_a_second_writer_is_told_to_wait(cli, exists):
    if exists:
        cli(SWEEP)
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    with sole_writer("a.zarr", Path("a.zarr").resolve()):
        for line in (SWEEP, SWEEP + " --overwrite --set inflow_rate=1", RUN, RUN + " --overwrite"):
            assert (
                cli(line, 1).err
                == "Error: Another process is writing a.zarr. Wait for it to end.\n"
            )
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before
    cli(SWEEP)
    assert [path.name for path in Path().iterdir()] == ["a.zarr"]
