import csv

import numpy as np
import pandas as pd
import pytest

from ebtjax._errors import InputError
from ebtjax.io import read_table, write_table
from ebtjax.io._files.atomic import atomic_path

FRAME = pd.DataFrame({"a": [1, 2], "b": [0.5, np.nan]})
FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", "'=1"]
LABELS = [*FORMULAS, "007", "1-2", 'a "b", c', "a;b\tc", "two\nlines", "#1", "NA", "Müritz"]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_round_trip_is_exact(tmp_path, suffix):
    rng = np.random.default_rng(0)
    values = rng.normal(size=len(LABELS)) * 10.0 ** rng.integers(-300, 300, len(LABELS))
    values[:4] = np.nan, -np.inf, 0.1 + 0.2, 1.125
    frame = pd.DataFrame({"=label": LABELS, "x": values, "n": range(len(LABELS))})
    write_table(frame, tmp_path / f"out{suffix}")
    read = read_table(tmp_path / f"out{suffix}", names=["x"])
    pd.testing.assert_frame_equal(read, frame, check_exact=True)


def test_formulas_are_disarmed_but_negative_numbers_are_not(tmp_path):
    frame = pd.DataFrame({"=h": [*FORMULAS, " =1", "\t=1", -2.5], "x": -1.0})
    write_table(frame, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8") as file:
        *texts, numbers = csv.reader(file)
    assert [row[0] for row in texts] == [f"'{text}" for text in ["=h", *frame["=h"][:-1]]]
    assert numbers == ["-2.5", "-1.0"]


def test_text_cells_of_a_workbook_are_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_table(pd.DataFrame({"=h": LABELS}), tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(t, "s") for t in ["=h", *LABELS]]


def test_frames_are_streamed_under_one_header(tmp_path):
    write_table((FRAME[i : i + 1] for i in range(3)), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text(encoding="utf-8") == "a,b\n1,0.5\n2,NaN\n"


def test_a_named_index_is_written(tmp_path):
    write_table(FRAME.set_index("a"), tmp_path / "out.tsv")
    assert (tmp_path / "out.tsv").read_text(encoding="utf-8") == "a\tb\n1\t0.5\n2\tNaN\n"


def test_overwriting_must_be_asked_for(saved):
    path = saved("old")
    with pytest.raises(InputError, match="overwrite=True"):
        write_table(FRAME, path)
    assert path.read_text(encoding="utf-8") == "old"
    write_table(FRAME, path, overwrite=True)
    assert path.read_text(encoding="utf-8").startswith("a,b")


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
def test_an_interruption_leaves_the_old_file_and_nothing_else(saved, name):
    def frames():
        yield FRAME
        raise KeyboardInterrupt

    path = saved("old", name)
    with pytest.raises(KeyboardInterrupt):
        write_table(frames(), path, overwrite=True)
    assert path.read_text(encoding="utf-8") == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_ours(tmp_path):
    with pytest.raises(InputError, match="is kept as"), atomic_path(tmp_path / "out") as draft:
        draft.write_text("ours")
        (tmp_path / "out").write_text("theirs")
    assert ((tmp_path / "out").read_text(encoding="utf-8"), draft.read_text(encoding="utf-8")) == (
        "theirs",
        "ours",
    )


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (FRAME, "out.doc", "format"),
        (FRAME, "absent/out.csv", "no folder"),
        ([], "out.csv", "nothing to write"),
        ({"a": [1]}, "out.csv", "DataFrame"),
        ([FRAME, FRAME[["b", "a"]]], "out.csv", "same columns"),
    ],
)
def test_refusals_leave_nothing(tmp_path, table, name, message):
    with pytest.raises(InputError, match=message):
        write_table(table, tmp_path / name)
    assert not list(tmp_path.iterdir())
