from datetime import date

import numpy as np
import pytest

from ebtjax._errors import InputError
from ebtjax.io import read_table


@pytest.fixture
def times(saved):
    def read(*cells, header="time", **options):
        content = f"{header};n\n" + "".join(f"{cell};1\n" for cell in cells)
        return read_table(saved(content), required=["time"], **options)["time"].tolist()

    return read


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-01", "2024-03-13"),
        ("2024/2/1", "2024/3/13"),
        ("01.02.2024", "13.03.2024"),
        ("2/1/2024", "3/13/2024"),
        ("1 Feb 2024", "13-MAR-2024"),
        ("February 1, 2024", "March 13, 2024"),
        ("2024-02-01T00:00:00Z", "2024-03-13 02:00+02:00"),
    ],
)
def test_forms_of_dates(times, cells):
    assert times(*cells) == [0, 29 + 12]


def test_clock_times(times):
    cells = ("1/13/2024 12:00 AM", "1/13/2024 6:00 PM", "1/13/2024 19:30:00")
    assert times(*cells, time_unit="hours") == [0, 18, 19.5]


def test_origin_and_unit(times, saved):
    assert times("2024-01-15", origin="2024-01-01", time_unit="week") == [2]
    assert times("2024-01-01", origin=date(2020, 1, 1), time_unit="year") == [4]
    assert times("3", origin="2024-01-01") == [3]
    table = read_table(saved("time\n2024-03-05\nNA\n2024-03-01\n"))
    np.testing.assert_array_equal(table["time"], [4, np.nan, 0])
    assert table.attrs["origin"] == "2024-03-01T00:00:00"


def test_date_order(times):
    assert times("01/02/2024", "01/03/2024", date_order="dmy") == [0, 29]
    assert times("01/02/2024", "01/03/2024", date_order="mdy") == [0, 1]
    assert times("20240131", "20240201", date_order="ymd") == [0, 1]


def test_other_headers(times):
    assert times("2024-01-01", "2024-01-03", header="Date") == [0, 2]
    assert times("5", header="Day", time_column="day") == [5]
    with pytest.raises(InputError, match=r"no column 'time'.*time_column"):
        times("45293", header="date")


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (("01/02/2024", "01/03/2024"), {}, "line 2: .*'dmy' for 01 February .*'mdy' for 02 Jan"),
        (("13/01/24",), {}, "line 2: .* ambiguous"),
        (("20240131",), {}, "line 2: .* date_order='ymd'"),
        (("13/01/2024", "01/14/2024"), {}, "line 3: .* not a date"),
        (("2023-02-28", "2023-02-29"), {}, "line 3: .* not a date"),
        (("2024-01-01", "12"), {}, "line 3: .* not a date"),
        (("2024-01-01", "2024-01-02 00:00Z"), {}, "line 3: .* time zone"),
        (("1/1/68", "1/1/69"), {"date_order": "dmy"}, "century"),
        (("45293",), {"origin": "2024-01-01"}, "line 2: .* number for a date"),
        (("2024-01-01",), {"origin": "1/2/2024"}, "origin="),
    ],
)
def test_doubtful_dates_are_refused(times, cells, options, message):
    with pytest.raises(InputError, match=message):
        times(*cells, **options)
