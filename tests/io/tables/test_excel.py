import re
import zipfile
from datetime import datetime

import pytest

from ebtjax._errors import InputError
from ebtjax.io import read_table
from ebtjax.io._tables.read import locate_row

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def workbook(tmp_path):
    def save(**sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def edit_xml(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(old, part) for part in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, re.sub(old, new, part))


def test_sheet_with_title_margin_dates_and_numbers_as_text(workbook):
    path = workbook(
        counts=[
            ["Lake A"],
            [],
            [None, "Time", " k", "plot"],
            [None, datetime(2024, 1, 1), 1.125, "007"],
            [None, datetime(2024, 1, 2, 12), "0,5", 8],
        ]
    )
    table = read_table(path, names=["time", "K"])
    assert table.to_dict("list") == {"time": [0, 1.5], "K": [1.125, 0.5], "plot": ["007", "8"]}
    assert locate_row(table, 1) == f"{path}, sheet 'counts', line 5"


def test_choice_of_sheet(workbook):
    path = workbook(notes=[["Read me"]], a=[["K"], [1]], b=[["K", "mu"], [2, 3]])
    assert read_table(path, names=["mu"])["K"][0] == 2
    assert read_table(path, sheet="A")["K"][0] == 1
    with pytest.raises(InputError, match="sheet='a' or sheet='b'"):
        read_table(path, names=["K"])
    with pytest.raises(InputError, match="Did you mean 'notes'"):
        read_table(path, sheet="note")


def test_formulas_need_a_stored_value(workbook):
    path = workbook(a=[["K", "mu"], [1, "=A2*2"]])
    with pytest.raises(InputError, match=r"line 2: '=A2\*2' .* no stored value"):
        read_table(path)
    edit_xml(path, rb"<v ?/>|<v></v>", b"<v>0</v>")
    with pytest.raises(InputError, match="no stored value"):
        read_table(path)
    edit_xml(path, b"<v>0</v>", b"<v>2</v>")
    assert read_table(path)["mu"][0] == 2


def test_a_number_turned_into_a_date_is_refused(workbook):
    with pytest.raises(InputError, match=r"line 2: .* is a date"):
        read_table(workbook(a=[["K"], [datetime(2024, 5, 1)]]), names=["K"])


def test_a_wrong_stated_range_cuts_nothing(workbook):
    path = workbook(a=[["K"], [1], [2]])
    edit_xml(path, b'ref="A1:A3"', b'ref="A1:A2"')
    assert read_table(path)["K"].tolist() == [1, 2]


def test_the_limit_counts_the_unpacked_size(workbook):
    path = workbook(a=[["K"], ["x" * 30_000]] * 20)
    with pytest.raises(InputError, match="memory_limit"):
        read_table(path, memory_limit=1e5)
